// What `shipgraph verify` asks of the stored rows.

import { type RawBuilder, sql } from 'kysely'
import type { ScopeSelection } from '../../whitelist/selection.js'
import type { Session } from '../database.js'
import type { TableRow } from '../relations.js'
import { inSegment, inSelection, type LoadPosition, ofTable, type TableName } from './state-loads.js'
import { listedRows, ROW_ID, type RowId } from './table-rows.js'

export interface StoredRow extends TableRow {
  /** It may have come from a state load, and not from a delta. */
  loaded: boolean
}

const isAmong = (rows: RowId[]): RawBuilder<boolean> => sql`(${ROW_ID}) IN (${listedRows(rows)})`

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

/** Those of the rows that have a delta above the block. */
export function rowsChangedAfter(session: Session, chain: string, block: number, rows: RowId[]): Promise<RowId[]> {
  return session.kysely
    .selectFrom('internal.kept_deltas')
    .select(['contract', 'table', 'scope', 'row_key'])
    .distinct()
    .where('chain', '=', chain)
    .where('block_num', '>', block)
    .where(isAmong(rows))
    .execute()
}

/** The block of each row's newest delta, for those that have one. */
export async function newestDeltaBlocks(session: Session, chain: string, rows: RowId[]): Promise<number[]> {
  const newest = await session.kysely
    .selectFrom('internal.kept_deltas')
    .select(({ fn }) => fn.max('block_num').as('block'))
    .where('chain', '=', chain)
    .where(isAmong(rows))
    .groupBy(['contract', 'table', 'scope', 'row_key'])
    .execute()
  return newest.map(({ block }) => block)
}

/** Deletes the loads of the rows' tables, so that the janitor reads those anew. */
export async function deleteLoadsOf(session: Session, chain: string, rows: RowId[]): Promise<void> {
  await session.rows(sql`
    DELETE FROM internal.state_loads
    WHERE chain = ${chain} AND (contract, "table") IN (SELECT contract, "table" FROM (${listedRows(rows)}) rows)`)
}
