import { type RawBuilder, sql } from 'kysely'
import { Ranges } from '../../runtime/ranges.js'
import type { Entry } from '../../whitelist/manifest.js'
import { includesScopes, type ScopeSelection, selectScopes } from '../../whitelist/selection.js'
import type { Session, Transaction } from '../database.js'

/** In place of a table's name: the search for tables that the contract's ABI does not list. */
export const UNLISTED_TABLES = '*'

export interface TableName {
  contract: string
  table: string
}

/** A place in a table. Scopes sort as text just as their numbers do. */
export interface Place {
  scope: string
  key: string
}

export interface StateLoad extends TableName {
  id: string
  selection: ScopeSelection
  stamp: number
  deltasFrom: number
  wholeFrom: number
  unreadable: string | null
  done: boolean
  /** Where reading goes on, until it is done. */
  next: Place
  rowCount: string
}

export interface KnownTable extends TableName {
  /** The blocks in which its deltas are stored. */
  covered: Ranges
  load: StateLoad | undefined
}

export const ofTable = (chain: string, { contract, table }: TableName): RawBuilder<unknown> =>
  sql`chain = ${chain} AND contract = ${contract} AND "table" = ${table}`

export const inSelection = ({ only, except }: ScopeSelection): RawBuilder<unknown> =>
  sql`(${only ? sql`scope = ANY (${only}::text[])` : sql`true`} AND scope <> ALL (${except}::text[]))`

const COLUMNS = sql`id, contract, "table", selection, stamp, deltas_from AS "deltasFrom", whole_from AS "wholeFrom", unreadable,
  next_scope IS NULL AS done, json_build_object('scope', next_scope, 'key', next_key::text) AS next, row_count AS "rowCount"`

export function listLoads(session: Session, chain: string): Promise<StateLoad[]> {
  return session.rows(sql<StateLoad>`SELECT ${COLUMNS} FROM internal.state_loads WHERE chain = ${chain} ORDER BY id`)
}

/** Differs whenever a load has begun or gone, or other deltas have come to outrank its rows. */
export async function loadsVersion(session: Session, chain: string): Promise<string> {
  return (await listLoads(session, chain)).map(({ id, deltasFrom }) => `${id} ${deltasFrom}`).join()
}

export function readLoad(session: Session, id: string): Promise<StateLoad | undefined> {
  return session.first(sql<StateLoad>`SELECT ${COLUMNS} FROM internal.state_loads WHERE id = ${id}`)
}

/** Each whitelisted table that may have rows, and UNLISTED_TABLES for each contract that has a known ABI. */
export async function listTables(session: Session, chain: string): Promise<KnownTable[]> {
  const tables = await session.rows(sql<TableName & { covered: string | null }>`
    SELECT contract, "table", internal.table_coverage(${chain}, contract, "table") AS covered FROM (
      SELECT * FROM internal.known_tables(${chain})
      UNION SELECT contract, ${UNLISTED_TABLES} FROM internal.abi_versions WHERE chain = ${chain}
    ) known ORDER BY contract, "table"`)
  const loads = new Map((await listLoads(session, chain)).map((load) => [`${load.contract} ${load.table}`, load]))
  return tables.flatMap(({ contract, table, covered }) =>
    covered === null
      ? []
      : { contract, table, covered: Ranges.parse(covered), load: loads.get(`${contract} ${table}`) },
  )
}

/** Replaces the table's load, if it has one. */
export async function beginLoad(
  transaction: Transaction,
  chain: string,
  load: Pick<StateLoad, 'contract' | 'table' | 'selection' | 'stamp' | 'deltasFrom' | 'done'>,
): Promise<void> {
  await transaction.rows(sql`DELETE FROM internal.state_loads WHERE ${ofTable(chain, load)}`)
  await transaction.rows(sql`
    INSERT INTO internal.state_loads (chain, contract, "table", selection, stamp, whole_from, deltas_from, next_scope)
    VALUES (${chain}, ${load.contract}, ${load.table}, ${JSON.stringify(load.selection)}, ${load.stamp}, ${load.stamp},
      ${load.deltasFrom}, ${load.done ? null : ''})`)
}

export async function deleteLoad(session: Session, { id }: StateLoad): Promise<void> {
  await session.rows(sql`DELETE FROM internal.state_loads WHERE id = ${id}`)
}

/** Ends a load that has no rows to store. */
export async function finishLoad(session: Session, { id }: StateLoad, unreadable?: string): Promise<void> {
  await session.rows(
    sql`UPDATE internal.state_loads SET unreadable = ${unreadable ?? null}, next_scope = NULL WHERE id = ${id}`,
  )
}

/** Before rows are pruned: a load no longer covers the scopes that go. */
export async function narrowLoads(session: Session, chain: string, entries: Entry[]): Promise<void> {
  for (const load of await listLoads(session, chain)) {
    const wanted = selectScopes(entries, load.contract, load.table)
    const left = wanted && includesScopes(load.selection, wanted) ? wanted : { only: [], except: [] }
    if (wanted)
      await session.rows(sql`UPDATE internal.state_loads SET selection = ${JSON.stringify(left)} WHERE id = ${load.id}`)
    else await deleteLoad(session, load)
  }
}
