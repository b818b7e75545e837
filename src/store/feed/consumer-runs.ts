import { sql, type Transaction } from 'kysely'
import type { Relations } from '../relations.js'

/** What tells this run of a consumer from those before its cursor was deleted. Null for a run of version 0.1.0. */
export async function readConsumerRun(
  transaction: Transaction<Relations>,
  chain: string,
  name: string,
): Promise<string | null> {
  const { rows } = await sql<{ run: string | null }>`
    SELECT run FROM internal.consumers WHERE chain = ${chain} AND name = ${name}`.execute(transaction)
  if (!rows[0]) throw new Error(`internal.consumers has no row for ${name}`)
  return rows[0].run
}
