/** A websocket message, in the pieces that are joined to make its text. */
export type Pieces = Buffer[]

const FINAL_TEXT_FRAME = 0x81

export const lengthOf = (pieces: Pieces): number => pieces.reduce((length, piece) => length + piece.length, 0)

const headerLength = (length: number): number => (length < 126 ? 2 : length < 2 ** 16 ? 4 : 10)

/** RFC 6455, section 5.2. A server's frames are not masked. Returns where the header ends. */
function writeHeader(target: Buffer, at: number, length: number): number {
  target[at] = FINAL_TEXT_FRAME
  if (length < 126) return target.writeUInt8(length, at + 1)
  if (length < 2 ** 16) return target.writeUInt16BE(length, target.writeUInt8(126, at + 1))
  return target.writeBigUInt64BE(BigInt(length), target.writeUInt8(127, at + 1))
}

/** What must go before a message's pieces. */
export function frameHeader(message: Pieces): Buffer {
  const header = Buffer.allocUnsafe(headerLength(lengthOf(message)))
  writeHeader(header, 0, lengthOf(message))
  return header
}

/** The frames of some messages, copied into one buffer. */
export function joinedFrames(messages: Pieces[]): Buffer {
  const size = messages.map(lengthOf).reduce((size, length) => size + headerLength(length) + length, 0)
  const frames = Buffer.allocUnsafe(size)
  let at = 0
  for (const message of messages) {
    at = writeHeader(frames, at, lengthOf(message))
    for (const piece of message) {
      frames.set(piece, at)
      at += piece.length
    }
  }
  return frames
}
