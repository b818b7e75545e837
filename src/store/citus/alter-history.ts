// A statement that alters a distributed table locks its shards one after another, and so do readers, in another order.
// Under steady readers it would never get them all. So it first closes two doors on the coordinator: the tables to
// writers, and internal.shards, by which every read reaches a shard, to readers. Current state answers meanwhile.
//
// Whoever waits for a lock holds up those who come later. So the first try is short. A longer one follows only once the
// transactions that were in the way have ended, which shows that none of them is left open for good.

import { type RawBuilder, sql } from 'kysely'
import { isLockWait } from '../../postgres/migrations.js'
import { limitWaitsOnWorkers } from '../../postgres/worker-locks.js'
import { withAdvice } from '../../runtime/problems.js'
import { Backoff } from '../../runtime/waiting.js'
import type { Database, Session } from '../database.js'
import { PARTITIONED, PARTITIONED_NAMES, partitionId } from '../partitions/partitions.js'

/** Longer than a query of the API may take by default. */
const PATIENCE_MS = 20_000
const ADVICE = 'let the long transaction in pg_stat_activity end, or end it'

/** Runs `alter` in a transaction that has history to itself. Citus needs each statement to be sent alone. */
export async function alterHistory(
  database: Database,
  alter: (transaction: Session) => Promise<unknown>,
  signal?: AbortSignal,
): Promise<void> {
  const tryFor = (ms: number): Promise<void> =>
    database.transaction(async (transaction) => {
      await limitWaitsOnWorkers(transaction, ms)
      await transaction.rows(
        sql`LOCK ${sql.raw(PARTITIONED_NAMES.map((table) => `ONLY ${table}`).join())} IN SHARE MODE`,
      )
      await transaction.rows(sql`LOCK internal.shards`)
      await alter(transaction)
    }, `BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10s'`)
  try {
    await tryFor(500)
  } catch (error) {
    if (!isLockWait(error)) throw error
    await awaitUsersOfHistory(database, signal)
    await tryFor(5000).catch((error) => {
      throw isLockWait(error) ? withAdvice(error, ADVICE) : error
    })
  }
}

/** Drops a range of blocks from all tables at once. */
export async function dropDistributedPartition(
  database: Database,
  chain: string,
  first: number,
  signal: AbortSignal,
): Promise<void> {
  // It vanishes from older snapshots too. Each of our readers holds this table from before it takes its snapshot.
  await awaitHolders(database, ['internal.sharded'], signal)
  const leaves = sql.join(PARTITIONED.map(({ name }) => partitionId(name, chain, first)))
  await alterHistory(database, (transaction) => transaction.rows(sql`DROP TABLE IF EXISTS ${leaves}`), signal)
}

/** Waits for the end of the transactions that use history now. */
export const awaitUsersOfHistory = (session: Session, signal?: AbortSignal): Promise<void> =>
  awaitHolders(session, [...PARTITIONED_NAMES, 'internal.shards'], signal)

/** Waits for the end of the transactions that hold one of the tables now. It holds up nobody. */
async function awaitHolders(session: Session, tables: string[], signal?: AbortSignal): Promise<void> {
  const holders = (condition: RawBuilder<unknown>) =>
    session.rows(sql<{ id: string; pid: number }>`
      SELECT DISTINCT virtualtransaction AS id, pid FROM pg_locks
      WHERE relation = ANY (${tables}::regclass[]) AND granted AND ${condition}
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`)
  const deadline = performance.now() + PATIENCE_MS
  let open = await holders(sql`true`)
  for (const backoff = new Backoff(10, 500); open[0]; ) {
    if (performance.now() > deadline)
      throw withAdvice(new Error(`the transaction of the Postgres process ${open[0].pid} is in the way`), ADVICE)
    await backoff.wait(signal)
    signal?.throwIfAborted()
    open = await holders(sql`virtualtransaction = ANY (${open.map(({ id }) => id)})`)
  }
}
