import { messageWithAdvice, withFallbackAdvice } from '../../runtime/advice.js'
import { withAdvice } from '../../runtime/problems.js'
import { Refusal } from '../../runtime/refusal.js'
import { Repeats } from '../../runtime/repeats.js'
import { Backoff, sleep } from '../../runtime/waiting.js'
import { readBacklog } from '../../store/feed/backlog.js'
import { placeOf, placeText } from '../modules/error-places.js'
import type { Consumer, ConsumerContext, JobWatch } from './consumer.js'

const LOOK_EVERY_MS = 2000
const CHECK_RECEIVER = 'check the server that it sends to, and what that accepts; it goes on from its cursor by itself'
const START_AGAIN =
  'have the blocks that it needs stored, or start it again, at the floor or later, as docs/reference/events.md says'

/** Reports a consumer as a problem while it fails, hangs or waits for the feed, and logs each cause once. */
export class ConsumerWatch implements JobWatch {
  isHeldUp = false
  private readonly repeats = new Repeats()
  private readonly backoff = new Backoff(100, 5000)
  private readonly advice: string
  private hasWarned = false
  /** The last block that it has passed. */
  private position: number | undefined
  private hasMoved = false
  /** The place of the call to the consumer that is under way. */
  private call: string | undefined

  constructor(
    private readonly context: ConsumerContext,
    private readonly consumer: Consumer,
  ) {
    this.advice = consumer.advice ?? CHECK_RECEIVER
  }

  /** Watches for a lack of progress while `work` runs. */
  async during(work: () => Promise<void>): Promise<void> {
    const ended = new AbortController()
    void this.lookRegularly(ended.signal)
    await work().finally(() => ended.abort())
  }

  async calling<Result>(place: string, call: () => Promise<Result>): Promise<Result> {
    this.call = place
    return call().finally(() => {
      this.call = undefined
    })
  }

  startsAfter(block: number | undefined): void {
    this.position = block
  }

  passed(block: number): void {
    this.position = block
    this.hasMoved = true
    if (!this.isHeldUp) this.backoff.reset()
    this.isWell()
  }

  /** It moves, has nothing to take, or runs in another process. */
  isWell(): void {
    if (this.isHeldUp) return
    const { log, problems } = this.context
    if (this.hasWarned) log.info(`${this.consumer.name} goes on`)
    this.hasWarned = false
    this.repeats.clear()
    problems.succeeded(this.consumer.name)
  }

  /** Resolves when it is time for the next try. */
  failed(error: unknown, signal: AbortSignal): Promise<void> {
    const { metrics, problems } = this.context
    const advice = error instanceof Refusal ? START_AGAIN : this.advice
    metrics.errors.inc({ source: 'consumer' })
    problems.failed(this.consumer.name, withFallbackAdvice(error, advice))
    const original = error instanceof Error && error.cause instanceof Error ? error.cause : error
    const place = placeOf(original)
    const message = `${messageWithAdvice(error)}${place ? ` (${placeText(place)})` : ''}; trying again`
    this.warn(message, original instanceof Error ? original.stack : undefined)
    return this.backoff.wait(signal)
  }

  private async lookRegularly(signal: AbortSignal): Promise<void> {
    const { problems } = this.context
    const { name } = this.consumer
    while (!signal.aborted) {
      this.hasMoved = false
      await sleep(LOOK_EVERY_MS, signal)
      if (this.hasMoved || signal.aborted) continue
      const reason = await this.whyItWaits().catch((error: Error) => error)
      if (this.hasMoved || signal.aborted) continue
      if (!reason) this.isWell()
      else problems.waits(name, reason)
      if (reason && problems.isLasting(name) && !this.hasWarned) this.warn(messageWithAdvice(reason))
    }
  }

  /** Undefined if it has nothing to take. */
  private async whyItWaits(): Promise<Error | undefined> {
    if (this.call) return withAdvice(new Error(`${this.call}: it does not return`), this.advice)
    const { database, source } = this.context
    const backlog = await readBacklog(database, source.chain, this.position)
    if (!backlog) return undefined
    const { first, last, gap } = backlog
    if (!gap) {
      const advice = 'look in pg_stat_activity for a reader that is blocked or slow, and at the log of Postgres'
      return withAdvice(new Error(`blocks ${first} to ${last} are stored, and the feed does not deliver them`), advice)
    }
    const lack = `${gap.reason}${gap.contract ? ` for ${gap.contract}` : ''}`
    return withAdvice(
      new Error(`it waits for blocks ${gap.first_block} to ${gap.last_block}, which are ${lack}`),
      'it goes on once they are stored: check that a janitor runs, and that the backfill moves',
    )
  }

  private warn(message: string, stack?: string): void {
    if (this.repeats.isNew(message)) this.context.log.warn({ stack }, `${this.consumer.name}: ${message}`)
    this.hasWarned = true
  }
}
