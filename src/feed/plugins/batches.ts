import { messageOf } from '../../runtime/errors.js'
import type { BlockContent } from '../../store/feed/block-content.js'
import { moveCursor } from '../../store/feed/consumers.js'
import { inPluginTransaction, type PluginTransaction } from '../../store/plugins/plugin-transaction.js'
import {
  type Consumer,
  type ConsumerContext,
  type ConsumerEvent,
  type JobWatch,
  placeOfEvent,
} from '../consumers/consumer.js'
import { type FeedRequest, type FeedSource, type FeedStep, readFeedSteps } from '../feed.js'

/** What goes around the plugin's own work in each transaction. */
export interface Surroundings {
  /** `take` gives the plugin as many events as fit, with `each` around every one, and returns the last. */
  transaction(
    transaction: PluginTransaction,
    take: (each?: (event: ConsumerEvent, call: () => Promise<void>) => Promise<void>) => Promise<ConsumerEvent>,
  ): Promise<void>
}

/** Where a consumer stands. */
export interface Place {
  /** Of its row in internal.consumers. */
  name: string
  serial: number
}

const LONGEST_TRANSACTION_MS = 500

/** The feed, of which the next step is read while the last is worked on. */
export async function* readAhead(
  source: FeedSource,
  request: FeedRequest<BlockContent>,
  signal: AbortSignal,
): AsyncGenerator<FeedStep<BlockContent>> {
  const ended = new AbortController()
  const end = (): void => ended.abort()
  signal.addEventListener('abort', end)
  const steps = readFeedSteps(source, request, ended.signal)
  try {
    for (let next = steps.next(); !signal.aborted; ) {
      const { value: step, done } = await next
      if (done) return
      if (step.type === 'failure') throw step.error
      next = steps.next()
      // It is awaited only once this step is taken.
      next.catch(() => {})
      yield step
    }
  } finally {
    signal.removeEventListener('abort', end)
    end()
    void steps.return(undefined)
  }
}

/** Gives a plugin many blocks in a transaction. */
export class Batches {
  /** After a failure, blocks go one by one up to here. So all before the faulty one are kept, and it is named. */
  private carefulUntil = -1

  constructor(private readonly consumer: Pick<Consumer, 'take'>) {}

  /** Returns early if the signal aborts. */
  async commit(
    { database, source }: ConsumerContext,
    run: { watch: JobWatch; place: Place; signal: AbortSignal; surroundings?: Surroundings },
    events: ConsumerEvent[],
  ): Promise<void> {
    const { watch, place, signal, surroundings } = run
    for (const due = [...events]; due[0] && !signal.aborted; ) {
      const isCareful = due[0].block_num <= this.carefulUntil
      let current = due[0]
      let hasReturned = false
      const first = current
      try {
        await inPluginTransaction(database, { signal, isHurried: !isCareful }, async (transaction) => {
          const deadline = performance.now() + LONGEST_TRANSACTION_MS
          const take: Parameters<Surroundings['transaction']>[1] = async (each = (_, call) => call()) => {
            do {
              current = due.shift() as ConsumerEvent
              await each(current, async () => {
                const call = (): Promise<void> => this.consumer.take(current, transaction.db, place.serial)
                await watch.calling(placeOfEvent(current), call)
                await transaction.expectUnharmed()
              })
            } while (due.length > 0 && !isCareful && !signal.aborted && performance.now() < deadline)
            hasReturned = true
            return current
          }
          await (surroundings ? surroundings.transaction(transaction, take) : take())
          const id = { chain: source.chain, name: place.name }
          if (!(await moveCursor(transaction.db, id, place.serial, current.cursor)))
            throw new Error('its cursor has been moved from elsewhere')
        })
      } catch (cause) {
        this.carefulUntil = Math.max(this.carefulUntil, current.block_num)
        const isShared = hasReturned && current !== first
        const where = isShared ? `in blocks ${first.block_num} to ${current.block_num}` : placeOfEvent(current)
        throw new Error(`${where}: ${messageOf(cause)}`, { cause })
      }
      place.serial++
      if (current.block_num >= this.carefulUntil) this.carefulUntil = -1
      watch.passed(current.block_num)
    }
  }
}
