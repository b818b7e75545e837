import type { Int64 } from './integers.js'

const DIGIT_0 = 0x30
const EMPTY = Buffer.alloc(0)
/** Under this many bytes, a loop beats a call into native code. */
const SHORT = 48

const viewOf = ({ buffer, byteOffset, length }: Buffer): DataView => new DataView(buffer, byteOffset, length)

/** A buffer that grows as it is written to. */
export class ByteWriter {
  bytes: Buffer = EMPTY
  length = 0
  /** Of `bytes`. */
  protected view = viewOf(EMPTY)

  /** Writes into this memory from now on. */
  use(bytes: Buffer): void {
    this.bytes = bytes
    this.view = viewOf(bytes)
  }

  /** Makes room for `extra` more bytes, which may replace `bytes`. */
  reserve(extra: number): void {
    if (this.length + extra > this.bytes.length) this.grow(extra)
  }

  byte(value: number): void {
    this.reserve(1)
    this.bytes[this.length++] = value
  }

  ascii(text: string): void {
    const count = text.length
    this.reserve(count)
    const { bytes, length } = this
    if (count > SHORT) bytes.write(text, length, 'latin1')
    else for (let index = 0; index < count; index++) bytes[length + index] = text.charCodeAt(index)
    this.length = length + count
  }

  /** An integer in decimal digits, with zeros in front up to `width`. One that is negative takes no width. */
  decimal(value: Int64, width = 1): void {
    if (typeof value === 'bigint' || value < 0) {
      this.ascii(String(value).padStart(width, '0'))
      return
    }
    // Digits come far quicker from 32-bit integers.
    const high = Math.floor(value / 1e9)
    if (high > 0) this.digits(high, width - 9)
    this.digits(value - high * 1e9, high > 0 ? 9 : width)
  }

  utf8(text: string): void {
    if (text === '') return
    this.reserve(3 * text.length)
    this.length += this.bytes.write(text, this.length)
  }

  copy(source: Buffer, start = 0, end = source.length): void {
    const count = end - start
    this.reserve(count)
    const { bytes, length } = this
    if (count > SHORT) source.copy(bytes, length, start, end)
    else for (let index = 0; index < count; index++) bytes[length + index] = source[start + index] as number
    this.length = length + count
  }

  /** Hands over what was written, and starts afresh. */
  take(): Buffer {
    const written = this.bytes.subarray(0, this.length)
    this.use(EMPTY)
    this.length = 0
    return written
  }

  private digits(value: number, width: number): void {
    let count = 1
    for (let power = 10; power <= value; power *= 10) count++
    if (count < width) count = width
    this.reserve(count)
    const { bytes, length } = this
    for (let at = length + count - 1, rest = value | 0; at >= length; at--) {
      const tens = (rest / 10) | 0
      bytes[at] = DIGIT_0 + rest - 10 * tens
      rest = tens
    }
    this.length = length + count
  }

  private grow(extra: number): void {
    const larger = Buffer.allocUnsafe(Math.max(1024, this.length + extra, 2 * this.bytes.length))
    this.bytes.copy(larger, 0, 0, this.length)
    this.use(larger)
  }
}
