import { getHeapStatistics, setFlagsFromString } from 'node:v8'

const ROOM_BYTES = 128 * 2 ** 20
const LOOK_EVERY_MS = 1000

let percent = 0
let lookedAt = Number.NEGATIVE_INFINITY

/**
 * For code that goes through buffers quickly. V8 collects the whole heap when it has grown by some share, and counts
 * buffers as growth. With a small heap that is after every 30 MB of blocks, which costs more than reading them does.
 * This sets the share so that there is room for ROOM_BYTES, and leaves a heap that is large anyway to V8.
 */
export function keepHeapRoom(): void {
  if (performance.now() - lookedAt < LOOK_EVERY_MS) return
  lookedAt = performance.now()
  const wanted = 100 * Math.floor(ROOM_BYTES / getHeapStatistics().used_heap_size)
  if (wanted !== percent) setFlagsFromString(`--heap-growing-percent=${wanted}`)
  percent = wanted
}
