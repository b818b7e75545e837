// VACUUM, ANALYZE and the statements on indexes with CONCURRENTLY hold up no reader or writer, but may take hours. And
// whoever else wants to alter or analyse the table has to wait for them. As they wait for older transactions in turn,
// that is a deadlock, which Postgres would end after a second by failing the other session. So such a statement is
// watched from a second connection, and is cancelled as soon as anybody waits for its table, as autovacuum is.

import { type RawBuilder, sql } from 'kysely'
import { withAdvice } from '../runtime/problems.js'
import type { Backend, Connection } from './connections/connection.js'
import type { Database, RawSession } from './database.js'

const WATCH_EVERY_MS = 200
const BLOCKERS = `SELECT unnest(pg_blocking_pids(pid)) FROM pg_locks WHERE locktype = 'relation' AND NOT granted`

export class GaveWay extends Error {
  constructor() {
    super('it gave way to another session that needed the table')
    withAdvice(this, 'look in pg_stat_activity for what keeps locking, altering or vacuuming the tables')
  }
}

/** The disk is full, or a limit on memory or temporary files is reached. */
export const isOutOfRoom = (error: unknown): boolean => /^53[124]00$/.test((error as { code?: string }).code ?? '')

/**
 * Runs such a statement. The result is false if the signal cut it short. An index that is left half made is for the
 * caller to drop next time. `settings` are left out behind a pooler, where they would stay on for other clients.
 */
export async function runInterruptibly<Schema>(
  database: Database<Schema>,
  statement: RawBuilder<unknown>,
  signal: AbortSignal,
  settings: Record<string, string> = {},
): Promise<boolean> {
  if (signal.aborted) return false
  const client = await database.pool.connect()
  const backend = (client as unknown as Connection).backend as Backend
  const changes = 'pid' in backend ? Object.entries(settings) : []
  let looking: Promise<void> | undefined
  let isCancelled = false
  const look = async (): Promise<void> => {
    if (await cancel(database, backend, signal.aborted).catch(() => false)) isCancelled = true
    looking = undefined
  }
  const watch = setInterval(() => {
    looking ??= look()
  }, WATCH_EVERY_MS)
  let failure: { error: unknown } | undefined
  try {
    for (const change of changes) await client.query('SELECT set_config($1, $2, false)', change)
    await client.query(statement.compile(database.kysely).sql)
  } catch (error) {
    failure = { error }
  }
  clearInterval(watch)
  await looking
  // A request to cancel may still be on its way, and would hit the next statement.
  client.release(failure !== undefined || isCancelled || changes.length > 0)
  if (!failure || signal.aborted) return !failure
  throw isCancelled ? new GaveWay() : failure.error
}

/** Unless `always`, only if a session waits for a table that the backend holds. Returns whether it did. */
function cancel<Schema>(database: Database<Schema>, backend: Backend, always: boolean): Promise<boolean> {
  const isBackend = 'pid' in backend ? sql`a.pid = ${backend.pid}` : sql`starts_with(a.query, ${backend.tag})`
  return database.transaction(
    async (transaction) => {
      const running = sql`FROM pg_stat_activity a WHERE ${isBackend} AND a.state <> 'idle'`
      const isDue = always || (await blocksOnWorker(transaction, running))
      return (
        undefined !==
        (await transaction.first(sql`
          SELECT pg_cancel_backend(a.pid) ${running} AND (${isDue} OR a.pid IN (${sql.raw(BLOCKERS)}))`))
      )
    },
    // Only the role that logged in may see and end its processes, and a default may have switched to another.
    'BEGIN; SET LOCAL ROLE NONE',
  )
}

/**
 * While the workers of Citus build an index, the coordinator holds no lock for it. So they are asked, but only while
 * another session is altering a table. Citus ends the name of its connections with the pid that they work for.
 */
async function blocksOnWorker(transaction: RawSession, running: RawBuilder<unknown>): Promise<boolean> {
  const suspect = await transaction.first(sql<{ pid: number }>`
    SELECT a.pid ${running} AND EXISTS (SELECT FROM pg_extension WHERE extname = 'citus') AND EXISTS (
      SELECT FROM pg_locks WHERE database = a.datid AND pid <> a.pid AND locktype = 'relation'
        AND mode !~ '^(AccessShare|Row)')`)
  if (!suspect) return false
  const blocks = `SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database()
    AND application_name LIKE 'citus_internal gpid=%${String(suspect.pid).padStart(10, '0')}' AND pid IN (${BLOCKERS})`
  await transaction.rows(sql`SET LOCAL statement_timeout = '2s'`)
  return undefined !== (await transaction.first(sql`SELECT FROM run_command_on_workers(${blocks}) WHERE result = 't'`))
}

/** A server process whose open transaction has kept such a statement of this pool waiting for so long. */
export async function findLongBlocker<Schema>(database: Database<Schema>, ms: number): Promise<number | undefined> {
  const found = await database.first(sql<{ pid: number }>`
    SELECT unnest(pg_blocking_pids(pid)) AS pid FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE application_name = ${database.name} AND (locktype = 'virtualxid' OR mode = 'ShareUpdateExclusiveLock')
      AND waitstart < now() - ${ms}::float8 * interval '1 ms'`)
  return found?.pid
}
