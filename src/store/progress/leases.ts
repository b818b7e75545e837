// Any number of processes may run the same role, and any of them may die or freeze. A lease gives a task, such as the
// head or a range of blocks, to one of them. It is a row that its holder keeps renewing. Another process takes it over
// when it has run out, or at once when the holder has no connection left.
//
// A frozen holder may wake up and still believe that it has the lease. So each lease has a token that is never used
// again, and each commit calls `fence`, which fails without that token and holds the row until the commit ends.
//
// What must stay true: the lease only saves double work. It is the fence, inside the writing transaction, that keeps a
// second writer out.

import { sql } from 'kysely'
import { Ranges } from '../../runtime/ranges.js'
import type { Database, Session, Transaction } from '../database.js'

export interface Task {
  chain: string
  task: string
  /** The blocks that it will write, which no other lease may then take. */
  blocks?: Ranges
  /** How long its holder may be silent before another takes over. */
  timeoutMs?: number
}

export interface Lease {
  token: string
  /** Aborts when the lease is lost, or the caller's signal aborts. */
  signal: AbortSignal
}

export class LeaseLost extends Error {
  constructor() {
    super('another process has taken this work over')
  }
}

const DEFAULT_TIMEOUT_MS = 10_000

/** The tokens in use, so that a process knows a lease that it failed to give back from one that it holds. */
const tokensInUse = new WeakMap<Database, Set<string>>()

/** The tasks under way in this process, each after the name of its connections. */
const underWay = new Set<string>()

/** Whether work on the task has begun and not returned, whatever has become of its lease in the database. */
export const isUnderWay = (worker: string, task: string): boolean => underWay.has(`${worker} ${task}`)

/** Holds the task while `work` runs. Returns false at once if another has it. */
export async function tryLease(
  database: Database,
  task: Task,
  work: (lease: Lease) => Promise<void>,
  signal: AbortSignal,
): Promise<boolean> {
  const token = await acquire(database, task)
  if (token) await hold(database, task, token, work, signal)
  return token !== undefined
}

/** Fails unless the lease still stands, and keeps it from being taken until the transaction ends. */
export async function fence(transaction: Transaction, { token }: Lease): Promise<void> {
  const held = await transaction.kysely
    .selectFrom('internal.leases')
    .select('token')
    .where('token', '=', token)
    .forKeyShare()
    .executeTakeFirst()
  if (!held) throw new LeaseLost()
}

/** The tasks that living processes hold, with their blocks. */
export async function heldTasks(session: Session, chain: string): Promise<Map<string, Ranges>> {
  const rows = await session.kysely
    .selectFrom('internal.leases')
    .select(['task', 'blocks'])
    .where('chain', '=', chain)
    .where(({ not }) => not(EXPIRED))
    .where(({ not }) => not(DISCONNECTED))
    .execute()
  return new Map(rows.map(({ task, blocks }) => [task, Ranges.parse(blocks)]))
}

const EXPIRED = sql<boolean>`(renewed_at + timeout < clock_timestamp())`
const DISCONNECTED = sql<boolean>`(worker NOT IN (
  SELECT application_name FROM pg_stat_activity WHERE application_name IS NOT NULL))`

/** A paused holder keeps its locks and its uncommitted rows, which would block whoever comes next. */
async function evictExpired(database: Database, chain: string): Promise<void> {
  const expired = await database.kysely
    .selectFrom('internal.leases')
    .select('worker')
    .where('chain', '=', chain)
    .where(EXPIRED)
    .where('worker', '<>', database.name)
    .execute()
  if (expired.length === 0) return
  // Only the role that logged in may see and end its processes, and a default may have switched to another.
  await database.transaction(
    (transaction) =>
      transaction.rows(sql`
        SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE usename = session_user AND xact_start IS NOT NULL
          AND application_name = ANY (${expired.map(({ worker }) => worker)})`),
    'BEGIN; SET LOCAL ROLE NONE',
  )
}

async function acquire(
  database: Database,
  { chain, task, blocks = Ranges.NONE, timeoutMs = DEFAULT_TIMEOUT_MS }: Task,
): Promise<string | undefined> {
  const inUse = tokensInUse.get(database) ?? new Set()
  tokensInUse.set(database, inUse)
  await evictExpired(database, chain)
  const overlaps = sql`chain = ${chain} AND (task = ${task} OR blocks && ${blocks}::int4multirange)`
  let token: string | undefined
  try {
    await database.transaction(
      async (transaction) => {
        await transaction.rows(sql`SELECT pg_advisory_xact_lock(hashtext('shipgraph leases ' || ${chain}))`)
        await transaction.rows(sql`
          DELETE FROM internal.leases WHERE ${overlaps} AND CASE
            WHEN worker = ${database.name} THEN token <> ALL (${[...inUse]}::bigint[])
            ELSE ${EXPIRED} OR ${DISCONNECTED} END`)
        const taken = await transaction.first(sql<{ token: string }>`
          INSERT INTO internal.leases (chain, task, blocks, worker, timeout)
          SELECT ${chain}, ${task}, ${blocks}, ${database.name}, ${timeoutMs} * interval '1 ms'
          WHERE NOT EXISTS (SELECT FROM internal.leases WHERE ${overlaps})
          RETURNING token`)
        token = taken?.token
        if (token) inUse.add(token)
      },
      `BEGIN; SET LOCAL idle_in_transaction_session_timeout = ${timeoutMs};
        SET LOCAL lock_timeout = ${Math.max(timeoutMs, DEFAULT_TIMEOUT_MS)}`,
    )
    return token
  } catch (error) {
    if (token) inUse.delete(token)
    throw error
  }
}

async function hold(
  database: Database,
  { task, timeoutMs = DEFAULT_TIMEOUT_MS }: Task,
  token: string,
  work: (lease: Lease) => Promise<void>,
  signal: AbortSignal,
): Promise<void> {
  const ended = new AbortController()
  const end = (): void => ended.abort()
  signal.addEventListener('abort', end)
  if (signal.aborted) end()
  let renewing = false
  const renewal = setInterval(async () => {
    if (renewing) return
    renewing = true
    const renewed = await database.kysely
      .updateTable('internal.leases')
      .set(({ fn }) => ({ renewed_at: fn<Date>('clock_timestamp') }))
      .where('token', '=', token)
      .returning('token')
      .execute()
      .catch(() => undefined)
    if (renewed?.length === 0) end()
    renewing = false
  }, timeoutMs / 5)
  underWay.add(`${database.name} ${task}`)
  try {
    await work({ token, signal: ended.signal })
  } finally {
    underWay.delete(`${database.name} ${task}`)
    clearInterval(renewal)
    signal.removeEventListener('abort', end)
    tokensInUse.get(database)?.delete(token)
    // If this fails, the lease runs out by itself.
    await database.kysely
      .deleteFrom('internal.leases')
      .where('token', '=', token)
      .execute()
      .catch(() => {})
  }
}
