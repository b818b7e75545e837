import { type RawBuilder, sql } from 'kysely'
import { selectScopes } from '../whitelist/selection.js'
import { Coverage } from './coverage.js'
import type { Transaction } from './database.js'
import { beginLoad, inSelection, listTables, ofTable } from './state-loads.js'
import { ROW_ID, type RowId } from './table-rows.js'

/** A load over RPC that is this much newer than a snapshot is kept, so that the state does not go back in time. */
const MUCH_NEWER = 10_000

/**
 * Takes a restored node's first block as the whole state of every table that was looked for in it: a finished
 * load with no base rows. Returns a query for the rows that are to be settled.
 */
export async function recordSnapshot(
  transaction: Transaction,
  chain: string,
  block: number,
): Promise<RawBuilder<RowId>> {
  const coverage = await Coverage.read(transaction, chain)
  const entries = coverage.entries.filter(({ covered }) => covered.has(block)).map(({ entry }) => entry)
  for (const { contract, table, load } of await listTables(transaction, chain)) {
    const selection = selectScopes(entries, contract, table)
    if (!selection || (load?.done && !load.unreadable && load.stamp > block + MUCH_NEWER)) continue
    await transaction.rows(
      sql`DELETE FROM internal.base_rows WHERE ${ofTable(chain, { contract, table })} AND ${inSelection(selection)}`,
    )
    await beginLoad(transaction, chain, { contract, table, selection, stamp: block, deltasFrom: block, done: true })
  }
  return sql`
    SELECT ${ROW_ID} FROM public.table_rows JOIN internal.state_loads USING (chain, contract, "table")
    WHERE chain = ${chain} AND stamp = ${block} AND deltas_from = ${block}`
}
