import type { OnReadOpts, Socket } from 'node:net'

const SMALLEST_BYTES = 2 ** 16
const LARGEST_BYTES = 2 ** 22

/**
 * A socket's `onread` option that fills large buffers from front to back. Left alone, Node reads 64 kB at a time, and
 * `ws` copies those together. This way most messages arrive in one read, and are used where they lie.
 */
export function largeReads(): OnReadOpts {
  let free = Buffer.alloc(0)
  let bytesRead = 0
  return {
    buffer() {
      const size = Math.max(SMALLEST_BYTES, Math.min(LARGEST_BYTES, bytesRead))
      if (free.length < size / 16) free = Buffer.allocUnsafeSlow(size)
      return free
    },
    callback(this: Socket, count) {
      const chunk = free.subarray(0, count)
      free = free.subarray(count)
      bytesRead += count
      return this.push(chunk)
    },
  }
}
