import { sql, type Transaction } from 'kysely'
import type { Logger } from 'pino'
import { messageOf } from '../../runtime/errors.js'
import type { Metrics } from '../../runtime/metrics.js'
import type { Problems } from '../../runtime/problems.js'
import { sleep } from '../../runtime/waiting.js'
import type { Database } from '../../store/database.js'
import { type Lease, tryLease } from '../../store/progress/leases.js'
import type { Relations } from '../../store/relations.js'
import { readCursor, writeCursor } from '../cursor.js'
import { type FeedEvent, type FeedSource, readFeed } from '../feed.js'
import { type BlockContent, wholeBlocks } from '../whole-blocks.js'
import { ConsumerWatch } from './consumer-watch.js'

type Event = FeedEvent<BlockContent>

export interface Consumer {
  name: string
  setup?(transaction: Transaction<Relations>): Promise<void>
  /** `serial` counts the events that it has taken. It is the same when an event is tried again. */
  take(event: Event, transaction: Transaction<Relations>, serial: number): Promise<void>
  /** Set if `take` has effects that a rollback does not undo. */
  hasOutsideEffects?: boolean
  /** What an operator can do when it fails or hangs. */
  advice?: string
  close?(): Promise<void>
}

export interface ConsumerContext {
  database: Database
  source: FeedSource
  log: Logger
  metrics: Metrics
  problems: Problems
}

interface Stored {
  cursor: string | null
  events: string
  /** As JSON, without its content: an event that was begun and never committed. */
  in_doubt: string | null
}

const LEASE_POLL_MS = 300

/** Feeds a consumer from its stored cursor until the signal aborts. After a failure it goes on from there. */
export async function runConsumer(context: ConsumerContext, consumer: Consumer, signal: AbortSignal): Promise<void> {
  const watch = new ConsumerWatch(context, consumer)
  const task = { chain: context.source.chain, task: consumer.name }
  const work = (lease: Lease): Promise<void> => watch.during(() => consume(context, consumer, watch, lease.signal))
  while (!signal.aborted) {
    try {
      if (await tryLease(context.database, task, work, signal)) continue
      watch.isWell()
      await sleep(LEASE_POLL_MS, signal)
    } catch (error) {
      if (!signal.aborted) await watch.failed(error, signal)
    }
  }
  await consumer.close?.()
}

async function consume(
  { database, source }: ConsumerContext,
  consumer: Consumer,
  watch: ConsumerWatch,
  signal: AbortSignal,
): Promise<void> {
  const { chain } = source
  const own = sql`chain = ${chain} AND name = ${consumer.name}`
  /** Postgres answers COMMIT with a silent rollback if a statement has failed, and a plugin may have caught that. */
  const inTransaction = <Result>(work: (transaction: Transaction<Relations>) => Promise<Result>): Promise<Result> =>
    database.kysely.transaction().execute(async (transaction) => {
      const result = await work(transaction)
      await sql`SELECT`.execute(transaction)
      return result
    })

  const stored = await inTransaction(async (transaction) => {
    const { rows } = await sql<Stored>`
      INSERT INTO internal.consumers (chain, name) VALUES (${chain}, ${consumer.name})
      ON CONFLICT (chain, name) DO UPDATE SET name = excluded.name RETURNING *`.execute(transaction)
    await watch.calling('in its setup', async () => consumer.setup?.(transaction))
    return rows[0] as Stored
  })
  watch.startsAfter(stored.cursor ? readCursor(chain, stored.cursor).num : undefined)
  let serial = Number(stored.events)
  const commit = async (event: Event): Promise<void> => {
    const { content, ...heading } = event
    const place = `at ${event.type === 'undo' ? 'the undo to ' : ''}block ${event.block_num}`
    if (consumer.hasOutsideEffects && (content || event.type === 'undo'))
      await database.rows(
        sql`UPDATE internal.consumers SET in_doubt = ${JSON.stringify(heading)} WHERE ${own} AND events = ${serial}`,
      )
    await inTransaction(async (transaction) => {
      const { numAffectedRows } = await sql`
        UPDATE internal.consumers SET cursor = ${event.cursor}, events = events + 1, in_doubt = NULL
        WHERE ${own} AND events = ${serial}`.execute(transaction)
      if (!numAffectedRows) throw new Error('its cursor has been moved from elsewhere')
      await watch.calling(place, () => consumer.take(event, transaction, serial))
    }).catch((cause) => {
      throw new Error(`${place}: ${messageOf(cause)}`, { cause })
    })
    serial++
    watch.passed(event.block_num)
  }

  let doubted: Event | undefined = stored.in_doubt ? JSON.parse(stored.in_doubt) : undefined
  // An undo that may have gone out holds, even if the blocks that it took back stand again by now.
  if (doubted?.type === 'undo') return commit(doubted)
  const start = stored.cursor ? { after: stored.cursor } : 'floor'
  for await (const event of readFeed(source, { start, irreversibleOnly: false, content: wholeBlocks(chain) }, signal)) {
    // A block that was partly sent, and is not the next any more, needs its undo like one that was sent whole.
    if (doubted && event.type === 'block' && event.cursor !== doubted.cursor) {
      const under = Math.min(doubted.block_num, event.block_num) - 1
      const at = stored.cursor ? readCursor(chain, stored.cursor) : { num: under, id: null }
      const { irreversible_block_num } = event
      await commit({
        type: 'undo',
        cursor: writeCursor(chain, at),
        block_num: at.num,
        block_id: at.id,
        irreversible_block_num,
      })
    }
    doubted = undefined
    await commit(event)
  }
}
