import { isUtf8 } from 'node:buffer'
import type { Builtin } from './abi-types.js'
import { ByteReader, storable } from './byte-reader.js'
import type { ByteWriter } from './byte-writer.js'
import { int32At, int64At } from './integers.js'
import { type KeyType, readKey } from './keys.js'

/** The state of one decoding. */
export class Source extends ByteReader {
  /** The JSON does not tell the bytes any more. */
  lossy = false
  depth = 0
  /** The output must not pass this length. */
  limit = 0

  /** The node ends a varuint32 at its fifth byte, whatever that says, and drops the bits that do not fit. */
  override varuint(): number {
    const first = this.byte()
    return first < 128 ? first : this.restOfVaruint(first, 5)
  }

  /** A varint32 has no such end. */
  varint(): number {
    const first = this.byte()
    const zigzag = first < 128 ? first : this.restOfVaruint(first, Number.POSITIVE_INFINITY)
    return (zigzag >>> 1) ^ -(zigzag & 1)
  }

  private restOfVaruint(first: number, mostBytes: number): number {
    let [value, byte, count] = [first & 127, first, 1]
    while (byte > 127 && count < mostBytes) {
      byte = this.byte()
      value |= (byte & 127) << (7 * count++)
    }
    if (byte === 0 || count > 5 || (count === 5 && byte > 15)) this.lossy = true
    return value >>> 0
  }

  /** A bool, or whether an optional is there. */
  flag(): boolean {
    const byte = this.byte()
    if (byte > 1) this.lossy = true
    return byte !== 0
  }
}

/** Reads one value and appends its JSON. */
export type Step = (source: Source, out: ByteWriter) => void

const QUOTE = 0x22
const BACKSLASH = 0x5c
const [SPACE, MINUS, POINT] = [0x20, 0x2d, 0x2e]
const [LETTER_A, LETTER_Z, DIGIT_0] = [0x41, 0x5a, 0x30]
const HEX = Buffer.from('0123456789ABCDEF')
export const BLOCK_EPOCH_MS = Date.UTC(2000, 0, 1)
/** A time outside these years has no ISO text. */
export const [YEAR_0_MS, YEAR_10000_MS] = [-62167219200000, 253402300800000]

function quoted(out: ByteWriter, text: string): void {
  out.byte(QUOTE)
  out.ascii(text)
  out.byte(QUOTE)
}

function hex(source: Source, out: ByteWriter, count: number): void {
  const start = source.skip(count)
  out.reserve(2 * count + 2)
  const [from, to] = [source.bytes, out.bytes]
  let length = out.length
  to[length++] = QUOTE
  for (let at = start; at < start + count; at++) {
    const byte = from[at] as number
    to[length++] = HEX[byte >> 4] as number
    to[length++] = HEX[byte & 15] as number
  }
  to[length++] = QUOTE
  out.length = length
}

/** The inside of a JSON string. Plain ASCII, which is nearly all there is, is copied as it stands. */
function characters(source: Source, out: ByteWriter, start: number, end: number): void {
  const { bytes } = source
  let at = start
  for (; at < end; at++) {
    const byte = bytes[at] as number
    if (byte < 0x20 || byte > 0x7e || byte === QUOTE || byte === BACKSLASH) break
  }
  out.copy(bytes, start, at)
  if (at === end) return
  const rest = bytes.subarray(at, end)
  if (rest.includes(0) || !isUtf8(rest)) source.lossy = true
  out.utf8(JSON.stringify(storable(rest.toString())).slice(1, -1))
}

/** A symbol's letters end at the first NUL. Encoders take only capitals, and pad them with NULs. */
function symbolCode(source: Source, out: ByteWriter, size: number): void {
  const { bytes } = source
  const start = source.skip(size)
  let end = start
  for (; end < source.at && bytes[end] !== 0; end++)
    if ((bytes[end] as number) < LETTER_A || (bytes[end] as number) > LETTER_Z) source.lossy = true
  for (let at = end; at < source.at; at++) if (bytes[at] !== 0) source.lossy = true
  characters(source, out, start, end)
}

/** The highest bit comes first. */
function bitset(source: Source, out: ByteWriter): void {
  const { bytes } = source
  const count = source.varuint()
  const start = source.skip(Math.ceil(count / 8))
  if (count % 8 > 0 && (bytes[source.at - 1] as number) >> (count % 8) !== 0) source.lossy = true
  out.byte(QUOTE)
  for (let bit = count - 1; bit >= 0; bit--)
    out.byte(DIGIT_0 + (((bytes[start + (bit >>> 3)] as number) >> (bit & 7)) & 1))
  out.byte(QUOTE)
}

const integer64 =
  (signed: boolean): Step =>
  (source, out) => {
    out.byte(QUOTE)
    out.decimal(int64At(source.bytes, source.skip(8), signed))
    out.byte(QUOTE)
  }

const integer =
  (size: number, read: (bytes: Buffer, at: number) => number): Step =>
  (source, out) =>
    out.decimal(read(source.bytes, source.skip(size)))

/** Of the many forms of NaN, encoders write one. And jsonb has no negative zero. */
const float =
  (usualNaN: Buffer, read: (bytes: Buffer, at: number) => number): Step =>
  (source, out) => {
    const start = source.skip(usualNaN.length)
    const value = read(source.bytes, start)
    if (Number.isNaN(value) ? usualNaN.compare(source.bytes, start, source.at) !== 0 : Object.is(value, -0))
      source.lossy = true
    if (Number.isFinite(value)) out.ascii(String(value))
    else quoted(out, String(value))
  }

const integer128 =
  (signed: boolean): Step =>
  (source, out) => {
    const value = source.uint64() | (source.uint64() << 64n)
    quoted(out, String(signed ? BigInt.asIntN(128, value) : value))
  }

const key =
  (type: KeyType): Step =>
  (source, out) =>
    quoted(out, readKey(source, type))
const checksum =
  (size: number): Step =>
  (source, out) =>
    hex(source, out, size)

/** Most times in a block are the block's own. */
let lastTime = { ms: Number.NaN, text: '' }

function time(out: ByteWriter, ms: number): void {
  if (ms !== lastTime.ms) lastTime = { ms, text: new Date(ms).toISOString().slice(0, -1) }
  quoted(out, lastTime.text)
}

export const BUILTIN_STEPS: Record<Builtin, Step> = {
  bool: (source, out) => out.ascii(source.flag() ? 'true' : 'false'),
  int8: integer(1, (bytes, at) => bytes.readInt8(at)),
  uint8: integer(1, (bytes, at) => bytes.readUInt8(at)),
  int16: integer(2, (bytes, at) => bytes.readInt16LE(at)),
  uint16: integer(2, (bytes, at) => bytes.readUInt16LE(at)),
  int32: integer(4, int32At),
  uint32: integer(4, (bytes, at) => int32At(bytes, at) >>> 0),
  int64: integer64(true),
  uint64: integer64(false),
  int128: integer128(true),
  uint128: integer128(false),
  varuint32: (source, out) => out.ascii(String(source.varuint())),
  varint32: (source, out) => out.ascii(String(source.varint())),
  float32: float(Buffer.from('0000c07f', 'hex'), (bytes, at) => bytes.readFloatLE(at)),
  float64: float(Buffer.from('000000000000f87f', 'hex'), (bytes, at) => bytes.readDoubleLE(at)),
  float128: checksum(16),
  time_point(source, out) {
    const microseconds = String(int64At(source.bytes, source.skip(8), true))
    // The digits are cut, not divided: a double does not hold every count of microseconds.
    const ms = Number(microseconds.slice(0, -3)) || 0
    if (ms < YEAR_0_MS || ms >= YEAR_10000_MS) return quoted(out, microseconds)
    if (microseconds !== '0' && !microseconds.endsWith('000')) source.lossy = true
    time(out, ms)
  },
  time_point_sec: (source, out) => time(out, (int32At(source.bytes, source.skip(4)) >>> 0) * 1000),
  block_timestamp_type: (source, out) =>
    time(out, (int32At(source.bytes, source.skip(4)) >>> 0) * 500 + BLOCK_EPOCH_MS),
  name: (source, out) => quoted(out, source.name()),
  bytes: (source, out) => hex(source, out, source.varuint()),
  string(source, out) {
    const start = source.skip(source.varuint())
    out.byte(QUOTE)
    characters(source, out, start, source.at)
    out.byte(QUOTE)
  },
  checksum160: checksum(20),
  checksum256: checksum(32),
  checksum512: checksum(64),
  public_key: key('public_key'),
  private_key: key('private_key'),
  signature: key('signature'),
  symbol(source, out) {
    out.ascii(`"${source.byte()},`)
    symbolCode(source, out, 7)
    out.byte(QUOTE)
  },
  symbol_code(source, out) {
    out.byte(QUOTE)
    symbolCode(source, out, 8)
    out.byte(QUOTE)
  },
  asset(source, out) {
    const amount = int64At(source.bytes, source.skip(8), true)
    const precision = source.byte()
    out.byte(QUOTE)
    if (amount < 0) out.byte(MINUS)
    out.decimal(amount < 0 ? -amount : amount, precision + 1)
    if (precision > 0) {
      out.byte(POINT)
      const { bytes, length } = out
      const point = length - 1 - precision
      for (let at = length - 1; at > point; at--) bytes[at] = bytes[at - 1] as number
      bytes[point] = POINT
    }
    out.byte(SPACE)
    symbolCode(source, out, 7)
    out.byte(QUOTE)
  },
  bitset,
}
