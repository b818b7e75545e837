// What `shipgraph verify` asks of the stored rows.

import { type RawBuilder, sql } from 'kysely'
import type { ScopeSelection } from '../../whitelist/selection.js'
import type { Database, Session, Transaction } from '../database.js'
import { readSnapshot } from '../progress/progress.js'
import type { TableRow } from '../relations.js'
import { ROW_ID_TYPES } from '../shards/deltas.js'
import { fromHistory } from '../shards/on-shards.js'
import { inSegment, inSelection, type LoadPosition, ofTable, type TableName } from './state-loads.js'
import { IS_ROW_I, listedRows, ROW_ID, type RowId } from './table-rows.js'

export interface StoredRow extends TableRow {
  /** It may have come from a state load, and not from a delta. */
  loaded: boolean
}

export function listTablesWithRows(session: Session, chain: string): Promise<TableName[]> {
  return session.kysely
    .selectFrom('public.table_rows')
    .select(['contract', 'table'])
    .distinct()
    .where('chain', '=', chain)
    .execute()
}

export function readStoredRows(
  session: Session,
  chain: string,
  table: TableName & { selection: ScopeSelection },
  from: LoadPosition,
  next: LoadPosition | undefined,
): Promise<StoredRow[]> {
  const isLoaded = sql<boolean>`
    EXISTS (SELECT FROM internal.state_loads WHERE ${ofTable(chain, table)} AND stamp = block_num)`
  return session.kysely
    .selectFrom('public.table_rows')
    .selectAll()
    .select(isLoaded.as('loaded'))
    .where(ofTable(chain, table))
    .where(inSelection(table.selection))
    .where(inSegment(from, next))
    .execute()
}

/** A SELECT of the rows that have a delta from a block on, folded or not, with the block of the newest as `block`. */
function newestDeltasFrom(transaction: Transaction, chain: string, rows: RowId[], first: number): RawBuilder<unknown> {
  const among = (relation: string): RawBuilder<unknown> => sql`
    SELECT i.*, block FROM (${listedRows(rows)}) i, LATERAL (
      SELECT max(block_num) AS block FROM ${sql.raw(relation)}
      WHERE chain = ${chain} AND block_num >= ${first} AND ${IS_ROW_I}) newest WHERE block IS NOT NULL`
  const stored = fromHistory(transaction, `${ROW_ID_TYPES}, block integer`, among('public.table_deltas'))
  return sql`SELECT ${ROW_ID}, max(block) AS block
    FROM (${stored} UNION ALL ${among('internal.folded_deltas')}) deltas GROUP BY ${ROW_ID}`
}

/** The same, with only the rows. */
export const rowsWithDeltasFrom = (
  transaction: Transaction,
  chain: string,
  rows: RowId[],
  first: number,
): RawBuilder<RowId> => sql`SELECT ${ROW_ID} FROM (${newestDeltasFrom(transaction, chain, rows, first)}) newest`

/** Those of the rows that have a delta above the block. */
export function rowsChangedAfter(database: Database, chain: string, block: number, rows: RowId[]): Promise<RowId[]> {
  return readSnapshot(database, (snapshot) => snapshot.rows(rowsWithDeltasFrom(snapshot, chain, rows, block + 1)))
}

/** The block of each row's newest delta, for those that have one. */
export async function newestDeltaBlocks(database: Database, chain: string, rows: RowId[]): Promise<number[]> {
  const newest = await readSnapshot(database, (snapshot) =>
    snapshot.rows(sql<{ block: number }>`${newestDeltasFrom(snapshot, chain, rows, 0)}`),
  )
  return newest.map(({ block }) => block)
}

/** Deletes the loads of the rows' tables, so that the janitor reads those anew. */
export async function deleteLoadsOf(session: Session, chain: string, rows: RowId[]): Promise<void> {
  await session.rows(sql`
    DELETE FROM internal.state_loads
    WHERE chain = ${chain} AND (contract, "table") IN (SELECT contract, "table" FROM (${listedRows(rows)}) rows)`)
}
