import { vi } from 'vitest'

/** For `expect.poll`. The time limit is for a loaded machine. */
export const SOON = { timeout: 120_000, interval: 100 }

/** For `expect.poll`, where looking costs little and no timer of the product is waited for. */
export const AT_ONCE = { timeout: 30_000, interval: 10 }

/** Waits until `look` gives something truthy, and returns that. A throw ends the wait. */
export const until = (look) => vi.waitUntil(look, { timeout: 150_000, interval: 80 })
