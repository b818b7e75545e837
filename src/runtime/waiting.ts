import { setTimeout } from 'node:timers/promises'

/** Resolves after `ms`, or as soon as the signal aborts. */
export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  await setTimeout(ms, undefined, { signal }).catch(() => {})
}

/** Pauses that double up to a limit, with jitter so that many processes do not retry in step. */
export class Backoff {
  private failures = 0

  constructor(
    private readonly firstMs = 100,
    private readonly longestMs = 5000,
  ) {}

  next(): number {
    const ceiling = Math.min(this.firstMs * 2 ** this.failures++, this.longestMs)
    return (ceiling * (1 + Math.random())) / 2
  }

  wait(signal?: AbortSignal): Promise<void> {
    return sleep(this.next(), signal)
  }

  reset(): void {
    this.failures = 0
  }
}

/** Wakes one sleeping loop. A notification that comes while the loop is busy is kept for its next wait. */
export class Wakeup {
  private isNotified = false
  private wake: (() => void) | undefined

  notify(): void {
    this.isNotified = true
    this.wake?.()
  }

  /** Resolves at a notification, after `ms`, or when the signal aborts. */
  async wait(ms = Number.POSITIVE_INFINITY, signal?: AbortSignal): Promise<void> {
    if (!this.isNotified && !signal?.aborted) {
      await new Promise<void>((resolve) => {
        const wake = (): void => {
          clearTimeout(timer)
          signal?.removeEventListener('abort', wake)
          this.wake = undefined
          resolve()
        }
        const timer = Number.isFinite(ms) ? globalThis.setTimeout(wake, ms) : undefined
        signal?.addEventListener('abort', wake)
        this.wake = wake
      })
    }
    this.isNotified = false
  }
}

/** The outcome of `work`, or an error if it still goes on `graceMs` after the signal has aborted. */
export async function unlessStopped<Result>(
  work: Promise<Result>,
  signal: AbortSignal,
  graceMs = 1000,
): Promise<Result> {
  let timer: NodeJS.Timeout | undefined
  let beginGrace = (): void => {}
  const stopped = new Promise<never>((_, reject) => {
    beginGrace = () => {
      timer = globalThis.setTimeout(() => reject(new Error('it was stopped')), graceMs)
    }
  })
  if (signal.aborted) beginGrace()
  else signal.addEventListener('abort', beginGrace)
  try {
    return await Promise.race([work, stopped])
  } finally {
    clearTimeout(timer)
    signal.removeEventListener('abort', beginGrace)
  }
}
