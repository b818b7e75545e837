import { sql } from 'kysely'
import type { RawSession } from './database.js'

/** Sets the transaction's lock_timeout, also on the workers of Citus. That sends them the whole text of a SET. */
export async function limitWaitsOnWorkers(transaction: RawSession, ms: number): Promise<void> {
  await transaction.rows(sql`SET LOCAL citus.propagate_set_commands = 'local'`)
  await transaction.rows(sql`SET LOCAL lock_timeout = ${sql.lit(ms)}`)
}
