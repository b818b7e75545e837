import { type RawBuilder, sql } from 'kysely'
import type { Database } from './database.js'

/** Behind a pooler a pid may be another client's by now, so the statement's text must match too. */
const LONG_STATEMENT = String.raw`^(/\* \w+ \*/ )?\s*(\w+ INDEX CONCURRENTLY|VACUUM|ANALYZE)`
/** A request to cancel is lost if it arrives before its statement. */
const CANCEL_EVERY_MS = 200

/**
 * Runs a VACUUM, an ANALYZE or a statement on an index with CONCURRENTLY. They may take hours, so the signal cancels
 * them, and the result is then false. An index that is left half made is for the caller to drop next time.
 */
export function runInterruptibly<Schema>(
  database: Database<Schema>,
  statement: RawBuilder<unknown>,
  signal: AbortSignal,
): Promise<boolean> {
  return database.kysely.connection().execute(async (connection) => {
    const { rows } = await sql<{ pid: number }>`SELECT pg_backend_pid() AS pid`.execute(connection)
    if (signal.aborted) return false
    let cancelling: Promise<unknown> | undefined
    const cancel = (): void => {
      cancelling ??= database
        .rows(sql`
          SELECT pg_cancel_backend(pid) FROM pg_stat_activity
          WHERE pid = ${rows[0]?.pid} AND query ~ ${LONG_STATEMENT}`)
        .catch(() => {})
        .finally(() => {
          cancelling = undefined
        })
    }
    const watch = setInterval(() => signal.aborted && cancel(), CANCEL_EVERY_MS)
    try {
      await statement.execute(connection)
      return true
    } catch (error) {
      if (signal.aborted) return false
      throw error
    } finally {
      clearInterval(watch)
      // A late request would hit the next statement on this connection.
      await cancelling
    }
  })
}
