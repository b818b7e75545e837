import { isOutage } from '../postgres/read-pool.js'
import { messageOf } from '../runtime/errors.js'
import { Refusal } from '../runtime/refusal.js'
import { Backoff, sleep } from '../runtime/waiting.js'

/** A read that failed, and will be made again. Its reader has lost nothing. */
export interface FailedRead {
  type: 'failure'
  error: unknown
}

const [FIRST_PAUSE_MS, LONGEST_PAUSE_MS] = [250, 5000]
/** A dropped connection or a quick restart is mended by the next try, and is no news to a reader. */
const UNTOLD_OUTAGE_MS = 3000
const PASSING_REFUSALS = ['unavailable', 'rate-limit-exceeded']
/** Our own refusals, bad values, and results that are too large. */
const LASTING_STATES = /^(SG001|22|54)/

const stateOf = (error: unknown): string => String((error as { code?: string }).code ?? '')

export const isTimeout = (error: unknown): boolean => stateOf(error) === '57014'

/** Whether Postgres is busy or away, which says nothing about the statement. */
export const isPassing = (error: unknown): boolean =>
  error instanceof Refusal
    ? PASSING_REFUSALS.includes(error.code)
    : !(error instanceof TypeError || error instanceof RangeError) && isOutage(error)

/** Whether the same statement will fail in the same way for as long as the rows stay the same. */
export const isLasting = (error: unknown): boolean =>
  !isPassing(error) && (isOutage(error) || error instanceof Refusal || LASTING_STATES.test(stateOf(error)))

/** The failures of one read since it last succeeded. */
export class Retries {
  private readonly backoff = new Backoff(FIRST_PAUSE_MS, LONGEST_PAUSE_MS)
  private told: string | undefined

  /** `began` is when the first try did, by `performance.now()`. */
  constructor(private readonly began: number) {}

  /** Whether the reader is to be told of this failure. It is not told the same twice in a row. */
  isNews(error: unknown): boolean {
    if (isPassing(error) && performance.now() - this.began < UNTOLD_OUTAGE_MS) return false
    const [before, now] = [this.told, isPassing(error) ? 'outage' : messageOf(error)]
    this.told = now
    return now !== before
  }

  nextPauseMs(): number {
    return this.backoff.next()
  }
}

/**
 * Reads until that succeeds, and yields the failures that are news. It throws a failure that no retry can cure,
 * and returns undefined when the signal aborts.
 */
export async function* retried<Result>(
  read: () => Promise<Result>,
  signal: AbortSignal,
): AsyncGenerator<FailedRead, Result | undefined> {
  for (const retries = new Retries(performance.now()); !signal.aborted; await sleep(retries.nextPauseMs(), signal)) {
    try {
      return await read()
    } catch (error) {
      if (signal.aborted) break
      if (isLasting(error)) throw error
      if (retries.isNews(error)) yield { type: 'failure', error }
    }
  }
  return undefined
}
