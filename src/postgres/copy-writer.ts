import { ByteWriter } from '../antelope/byte-writer.js'
import type { Int64 } from '../antelope/integers.js'

const HEADER = Buffer.from('PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0', 'latin1')
const TRAILER = Buffer.from([0xff, 0xff])
const POSTGRES_EPOCH_MS = Date.UTC(2000, 0, 1)
const JSONB_VERSION = 1
const BIGINT_OID = 20
/** Postgres reads a message whole before it looks at its first row. */
const MESSAGE_BYTES = 256 * 1024

/** One COPY stream of the rows written so far, and then of `more`. */
export function* copyStream(rows: CopyWriter, more: Iterable<Buffer> = []): Generator<Buffer> {
  yield HEADER
  for (let at = 0; at < rows.length; at += MESSAGE_BYTES)
    yield rows.bytes.subarray(at, Math.min(rows.length, at + MESSAGE_BYTES))
  yield* more
  yield TRAILER
}

/** Writes rows in Postgres's binary COPY format, in which nothing needs escaping or parsing. */
export class CopyWriter extends ByteWriter {
  row(columns: number): void {
    this.int16(columns)
  }

  null(): void {
    this.int32(-1)
  }

  boolean(value: boolean): void {
    this.int32(1)
    this.byte(value ? 1 : 0)
  }

  integer(value: number): void {
    const at = this.claim(8)
    this.view.setInt32(at, 4)
    this.view.setInt32(at + 4, value)
  }

  bigint(value: Int64): void {
    const at = this.claim(12)
    const { view } = this
    view.setInt32(at, 8)
    if (typeof value === 'bigint') {
      view.setBigInt64(at + 4, value)
    } else {
      view.setInt32(at + 4, Math.floor(value / 2 ** 32))
      // Only its low 32 bits are kept.
      view.setInt32(at + 8, value)
    }
  }

  timestamp(ms: number): void {
    this.bigint((ms - POSTGRES_EPOCH_MS) * 1000)
  }

  /** A numeric is digits of base 10,000, here always the five that a uint64 needs; Postgres trims them. */
  uint64(value: bigint): void {
    const isSmall = value < 100_000_000n
    const high = isSmall ? 0 : Number(value / 100_000_000n)
    const low = Number(isSmall ? value : value % 100_000_000n)
    this.int32(18)
    this.int16(5)
    this.int16(4)
    this.int32(0)
    this.int16(high / 1e8)
    this.int16((high / 1e4) % 1e4)
    this.int16(high % 1e4)
    this.int16(low / 1e4)
    this.int16(low % 1e4)
  }

  /** Text that is known to be ASCII: names, ids, numbers. */
  name(value: string): void {
    this.int32(value.length)
    this.ascii(value)
  }

  text(value: string): void {
    const field = this.beginField()
    this.utf8(value)
    this.endField(field)
  }

  bytea(source: Buffer, start: number, end: number): void {
    this.int32(end - start)
    this.copy(source, start, end)
  }

  /** JSON that is known to be ASCII. */
  jsonb(json: string): void {
    const field = this.beginJsonb()
    this.ascii(json)
    this.endField(field)
  }

  bigints(values: Int64[]): void {
    const field = this.beginField()
    this.int32(1) // dimensions
    this.int32(0) // no nulls
    this.int32(BIGINT_OID)
    this.int32(values.length)
    this.int32(1) // the first index
    for (const value of values) this.bigint(value)
    this.endField(field)
  }

  /** Starts a field whose JSON text the caller writes. Pass the result to `endField`. */
  beginJsonb(): number {
    const field = this.beginField()
    this.byte(JSONB_VERSION)
    return field
  }

  beginField(): number {
    this.int32(0)
    return this.length
  }

  endField(start: number): void {
    this.view.setInt32(start - 4, this.length - start)
  }

  private int16(value: number): void {
    const at = this.claim(2)
    this.view.setInt16(at, value)
  }

  private int32(value: number): void {
    const at = this.claim(4)
    this.view.setInt32(at, value)
  }

  /** Adds some bytes, and returns where they begin. It may replace `view`. */
  private claim(count: number): number {
    this.reserve(count)
    this.length += count
    return this.length - count
  }
}
