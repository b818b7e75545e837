import { type RawBuilder, type SelectQueryBuilder, sql, type UpdateObject } from 'kysely'
import { Ranges } from '../../runtime/ranges.js'
import type { Entry } from '../../whitelist/manifest.js'
import { includesScopes, type ScopeSelection, selectScopes } from '../../whitelist/selection.js'
import type { Session, Transaction } from '../database.js'
import type { Schema } from '../schema/schema.js'

/** In place of a table's name: the search for tables that the contract's ABI does not list. */
export const UNLISTED_TABLES = '*'

export interface TableName {
  contract: string
  table: string
}

/** A place in a table. Scopes sort as text just as their numbers do. */
export interface LoadPosition {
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
  next: LoadPosition
  rowCount: string
}

export interface KnownTable extends TableName {
  /** The blocks in which its deltas are stored. */
  covered: Ranges
  load: StateLoad | undefined
}

export const ofTable = (chain: string, { contract, table }: TableName): RawBuilder<boolean> =>
  sql`chain = ${chain} AND contract = ${contract} AND "table" = ${table}`

export const inSelection = ({ only, except }: ScopeSelection): RawBuilder<boolean> =>
  sql`(${only ? sql`scope = ANY (${only}::text[])` : sql`true`} AND scope <> ALL (${except}::text[]))`

/** From one place in a table up to, but without, the next. An undefined `next` is the end of the table. */
export const inSegment = (from: LoadPosition, next: LoadPosition | undefined): RawBuilder<boolean> =>
  sql`(scope, row_key) >= (${from.scope}, ${from.key})
    ${next ? sql`AND (scope, row_key) < (${next.scope}, ${next.key})` : sql``}`

function selectLoads(session: Session): SelectQueryBuilder<Schema, 'internal.state_loads', StateLoad> {
  return session.kysely
    .selectFrom('internal.state_loads')
    .select([
      'id',
      'contract',
      'table',
      'selection',
      'stamp',
      'deltas_from as deltasFrom',
      'whole_from as wholeFrom',
      'unreadable',
      sql<boolean>`next_scope IS NULL`.as('done'),
      sql<LoadPosition>`json_build_object('scope', next_scope, 'key', next_key::text)`.as('next'),
      'row_count as rowCount',
    ])
}

export function listLoads(session: Session, chain: string): Promise<StateLoad[]> {
  return selectLoads(session).where('chain', '=', chain).orderBy('id').execute()
}

/** Differs whenever a load has begun or gone, or other deltas have come to outrank its rows. */
export async function loadsVersion(session: Session, chain: string): Promise<string> {
  return (await listLoads(session, chain)).map(({ id, deltasFrom }) => `${id} ${deltasFrom}`).join()
}

export function readLoad(session: Session, id: string): Promise<StateLoad | undefined> {
  return selectLoads(session).where('id', '=', id).executeTakeFirst()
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
  await transaction.kysely.deleteFrom('internal.state_loads').where(ofTable(chain, load)).execute()
  await transaction.kysely
    .insertInto('internal.state_loads')
    .values({
      chain,
      contract: load.contract,
      table: load.table,
      selection: JSON.stringify(load.selection),
      stamp: load.stamp,
      whole_from: load.stamp,
      deltas_from: load.deltasFrom,
      next_scope: load.done ? null : '',
    })
    .execute()
}

export async function updateLoad(
  session: Session,
  { id }: StateLoad,
  changes: UpdateObject<Schema, 'internal.state_loads'>,
): Promise<void> {
  await session.kysely.updateTable('internal.state_loads').set(changes).where('id', '=', id).execute()
}

export async function deleteLoad(session: Session, { id }: StateLoad): Promise<void> {
  await session.kysely.deleteFrom('internal.state_loads').where('id', '=', id).execute()
}

/** Ends a load that has no rows to store. */
export async function finishLoad(session: Session, load: StateLoad, unreadable?: string): Promise<void> {
  await updateLoad(session, load, { unreadable: unreadable ?? null, next_scope: null })
}

/** Before rows are pruned: a load no longer covers the scopes that go. */
export async function narrowLoads(session: Session, chain: string, entries: Entry[]): Promise<void> {
  for (const load of await listLoads(session, chain)) {
    const wanted = selectScopes(entries, load.contract, load.table)
    const left = wanted && includesScopes(load.selection, wanted) ? wanted : { only: [], except: [] }
    if (wanted) await updateLoad(session, load, { selection: JSON.stringify(left) })
    else await deleteLoad(session, load)
  }
}
