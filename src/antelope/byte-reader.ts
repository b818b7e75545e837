import { type Int64, int64At, uint64At } from './integers.js'
import { readName } from './name.js'

/** Bytes that do not fit their type. It has no stack, which would cost more than the decoding. */
export class Misfit {
  constructor(readonly message: string) {}
}

/** Reads from part of a buffer, and never past its end. */
export class ByteReader {
  constructor(
    public bytes: Buffer,
    public at = 0,
    public end = bytes.length,
  ) {}

  /** Moves past `count` bytes, and returns where they begin. */
  skip(count: number): number {
    const start = this.at
    if (count > this.end - start) throw new Misfit('the data ends too early')
    this.at = start + count
    return start
  }

  byte(): number {
    return this.bytes[this.skip(1)] as number
  }

  varuint(): number {
    let value = 0
    for (let shift = 0; shift < 35; shift += 7) {
      const byte = this.byte()
      value |= (byte & 127) << shift
      if (byte < 128) return value >>> 0
    }
    throw new Misfit('a varuint32 is longer than five bytes')
  }

  name(): string {
    return readName(this.bytes, this.skip(8))
  }

  uint64(): bigint {
    return uint64At(this.bytes, this.skip(8))
  }

  /** A uint64 that is nearly always small. */
  sequence(): Int64 {
    return int64At(this.bytes, this.skip(8))
  }

  /** Bytes after their length. They are not copied. */
  blob(): Buffer {
    return this.bytes.subarray(this.skip(this.varuint()), this.at)
  }

  /** Text that Postgres can store: NUL and invalid UTF-8 become U+FFFD. */
  text(): string {
    const start = this.skip(this.varuint())
    return start === this.at ? '' : storable(this.bytes.toString('utf8', start, this.at))
  }

  /** Every item must take at least one byte, so a false count runs into the end. */
  list<Item>(item: () => Item): Item[] {
    const items: Item[] = []
    for (let left = this.varuint(); left > 0; left--) items.push(item())
    return items
  }
}

export const storable = (text: string): string => text.replaceAll('\0', '\ufffd')
