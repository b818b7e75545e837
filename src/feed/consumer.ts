import { sql } from 'kysely'
import type { Logger } from 'pino'
import { messageOf } from '../runtime/errors.js'
import type { Metrics } from '../runtime/metrics.js'
import { Backoff } from '../runtime/waiting.js'
import type { Database, Transaction } from '../store/database.js'
import { type Lease, withLease } from '../store/leases.js'
import { readCursor, writeCursor } from './cursor.js'
import { type FeedEvent, type FeedSource, readFeed } from './feed.js'
import { FeedHistory } from './feed-history.js'
import { type BlockContent, wholeBlocks } from './whole-blocks.js'

export interface Consumer {
  name: string
  setup?(transaction: Transaction): Promise<void>
  /** `serial` counts the events that it has taken. It is the same when an event is tried again. */
  take(event: FeedEvent<BlockContent>, transaction: Transaction, serial: number): Promise<void>
  /** Set if `take` has effects that a rollback does not undo. */
  hasOutsideEffects?: boolean
  close?(): Promise<void>
}

export interface ConsumerContext {
  database: Database
  source: FeedSource
  log: Logger
  metrics: Metrics
}

/** Feeds a consumer from its stored cursor until the signal aborts. After a failure it goes on from what was committed. */
export async function runConsumer(context: ConsumerContext, consumer: Consumer, signal: AbortSignal): Promise<void> {
  const { database, source, log, metrics } = context
  const backoff = new Backoff(100, 10_000)
  let logged = ''
  while (!signal.aborted) {
    await withLease(
      database,
      { chain: source.chain, task: consumer.name },
      (lease) => consume(context, consumer, lease, () => backoff.reset()),
      signal,
    ).catch(async (error) => {
      if (signal.aborted) return
      metrics.errors.inc({ source: 'consumer' })
      if (messageOf(error) !== logged) log.warn(`${consumer.name}: ${messageOf(error)}; trying again`)
      logged = messageOf(error)
      await backoff.wait(signal)
    })
  }
  await consumer.close?.()
}

async function consume(
  { database, source }: ConsumerContext,
  consumer: Consumer,
  { signal }: Lease,
  onProgress: () => void,
): Promise<void> {
  const { chain } = source
  const own = sql`chain = ${chain} AND name = ${consumer.name}`
  const stored = await database.transaction(async (transaction) => {
    await transaction.rows(
      sql`INSERT INTO internal.consumers (chain, name) VALUES (${chain}, ${consumer.name}) ON CONFLICT DO NOTHING`,
    )
    const row = await transaction.first(
      sql<{
        cursor: string | null
        events: string
        in_doubt: string | null
      }>`SELECT * FROM internal.consumers WHERE ${own} FOR UPDATE`,
    )
    await consumer.setup?.(transaction)
    return row
  })
  let serial = Number(stored?.events)
  const commit = async (event: FeedEvent<BlockContent>): Promise<void> => {
    await database.transaction(async (transaction) => {
      const moved = await transaction.first(sql`
        UPDATE internal.consumers SET cursor = ${event.cursor}, events = events + 1, in_doubt = NULL WHERE ${own} AND events = ${serial} RETURNING name`)
      if (!moved) throw new Error('another process has moved its cursor')
      await consumer.take(event, transaction, serial)
    })
    serial++
    onProgress()
  }
  // A block that was partly sent may have been dropped since, and then needs its undo like one that was sent whole.
  const doubted = stored?.in_doubt && (await undoOf(source, stored.in_doubt, stored.cursor))
  if (doubted) return commit(doubted)
  const start = stored?.cursor ? { after: stored.cursor } : 'floor'
  for await (const event of readFeed(source, { start, irreversibleOnly: false, content: wholeBlocks(chain) }, signal)) {
    if (signal.aborted) return
    if (consumer.hasOutsideEffects && event.content)
      await database.rows(
        sql`UPDATE internal.consumers SET in_doubt = ${event.cursor} WHERE ${own} AND events = ${serial}`,
      )
    await commit(event)
  }
}

/** The undo of a block that has been dropped. It goes no higher than `told`, since new blocks may stand between the two. */
function undoOf(
  { pool, chain }: FeedSource,
  cursor: string,
  told: string | null,
): Promise<FeedEvent<never> | undefined> {
  return pool.readCurrent(async (query) => {
    const history = await FeedHistory.read(query, chain)
    const position = readCursor(chain, cursor)
    const stands = await history?.standing(position)
    if (!history || !stands || stands === position) return undefined
    const before = told ? await history.standing(readCursor(chain, told)) : stands
    const at = before.num < stands.num ? before : stands
    return {
      type: 'undo',
      cursor: writeCursor(chain, at),
      block_num: at.num,
      block_id: at.id,
      irreversible_block_num: history.bounds.irreversible,
    }
  })
}
