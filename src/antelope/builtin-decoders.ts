import { isUtf8 } from 'node:buffer'
import type { Builtin } from './abi-types.js'
import { ByteReader, storable } from './byte-reader.js'
import type { ByteWriter } from './byte-writer.js'
import { int32At } from './integers.js'
import { type KeyType, readKey } from './keys.js'

/** The state of one decoding. */
export class Source extends ByteReader {
  /** The JSON does not tell the bytes any more. */
  lossy = false
  depth = 0
  /** An extension may be absent only outside arrays. */
  arrays = 0
  /** The output must not pass this length. */
  limit = 0
}

/** Reads one value and appends its JSON. */
export type Step = (source: Source, out: ByteWriter) => void

const QUOTE = 0x22
const BACKSLASH = 0x5c
const HEX = Buffer.from('0123456789ABCDEF')
export const BLOCK_EPOCH_MS = Date.UTC(2000, 0, 1)
const [YEAR_0_MS, YEAR_10000_MS] = [-62167219200000, 253402300800000]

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

/** A symbol's letters end at the first NUL. */
function symbolCode(source: Source, out: ByteWriter, size: number): void {
  const start = source.skip(size)
  let end = start
  while (end < start + size && source.bytes[end] !== 0) end++
  characters(source, out, start, end)
}

function decimal64({ bytes }: Source, at: number, signed: boolean): string {
  const high = int32At(bytes, at + 4)
  if (high >= 0 && high < 2 ** 21) return String(high * 2 ** 32 + (int32At(bytes, at) >>> 0))
  return String(signed ? bytes.readBigInt64LE(at) : bytes.readBigUInt64LE(at))
}

const number =
  (size: number, read: (bytes: Buffer, at: number) => number): Step =>
  (source, out) => {
    const value = read(source.bytes, source.skip(size))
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
  bool: (source, out) => out.ascii(source.byte() ? 'true' : 'false'),
  int8: number(1, (bytes, at) => bytes.readInt8(at)),
  uint8: number(1, (bytes, at) => bytes.readUInt8(at)),
  int16: number(2, (bytes, at) => bytes.readInt16LE(at)),
  uint16: number(2, (bytes, at) => bytes.readUInt16LE(at)),
  int32: number(4, int32At),
  uint32: number(4, (bytes, at) => int32At(bytes, at) >>> 0),
  int64: (source, out) => quoted(out, decimal64(source, source.skip(8), true)),
  uint64: (source, out) => quoted(out, decimal64(source, source.skip(8), false)),
  int128: integer128(true),
  uint128: integer128(false),
  varuint32: (source, out) => out.ascii(String(source.varuint())),
  varint32(source, out) {
    const zigzag = source.varuint()
    out.ascii(String((zigzag >>> 1) ^ -(zigzag & 1)))
  },
  float32: number(4, (bytes, at) => bytes.readFloatLE(at)),
  float64: number(8, (bytes, at) => bytes.readDoubleLE(at)),
  float128: checksum(16),
  time_point(source, out) {
    const microseconds = decimal64(source, source.skip(8), true)
    const ms = Number(microseconds) / 1000
    if (ms >= YEAR_0_MS && ms < YEAR_10000_MS) time(out, ms)
    else quoted(out, microseconds)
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
    const amount = decimal64(source, source.skip(8), true)
    const precision = source.byte()
    const negative = amount.startsWith('-')
    const digits = (negative ? amount.slice(1) : amount).padStart(precision + 1, '0')
    out.ascii(negative ? '"-' : '"')
    out.ascii(digits.slice(0, digits.length - precision))
    if (precision > 0) {
      out.ascii('.')
      out.ascii(digits.slice(-precision))
    }
    out.ascii(' ')
    symbolCode(source, out, 7)
    out.byte(QUOTE)
  },
}
