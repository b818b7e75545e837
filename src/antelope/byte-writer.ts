const EMPTY = Buffer.alloc(0)
/** Under this many bytes, a loop beats a call into native code. */
const SHORT = 48

/** A buffer that grows as it is written to. */
export class ByteWriter {
  bytes: Buffer = EMPTY
  length = 0

  /** Makes room for `extra` more bytes, which may replace `bytes`. */
  reserve(extra: number): void {
    if (this.length + extra <= this.bytes.length) return
    const larger = Buffer.allocUnsafe(Math.max(1024, this.length + extra, 2 * this.bytes.length))
    this.bytes.copy(larger, 0, 0, this.length)
    this.bytes = larger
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
    this.bytes = EMPTY
    this.length = 0
    return written
  }
}
