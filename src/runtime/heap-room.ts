import { getHeapStatistics, setFlagsFromString } from 'node:v8'

const ROOM_BYTES = 128 * 2 ** 20
const LOOK_EVERY_MS = 1000
const KEPT_MS = 5000

let percent = 0
let lookedAt = Number.NEGATIVE_INFINITY
let expiry: NodeJS.Timeout | undefined

/**
 * For code that goes through buffers quickly, to call as it goes. V8 collects the whole heap when it has grown by some
 * share, and counts buffers as growth. With a small heap that is after every 30 MB of blocks, which costs more than
 * reading them does. For a few seconds, this sets the share so that there is room for ROOM_BYTES.
 */
export function keepHeapRoom(): void {
  if (performance.now() - lookedAt < LOOK_EVERY_MS) return
  lookedAt = performance.now()
  setGrowth(100 * Math.floor(ROOM_BYTES / getHeapStatistics().used_heap_size))
  clearTimeout(expiry)
  expiry = setTimeout(setGrowth, KEPT_MS, 0).unref()
}

/** 0 leaves it to V8. */
function setGrowth(wanted: number): void {
  if (wanted !== percent) setFlagsFromString(`--heap-growing-percent=${wanted}`)
  percent = wanted
}
