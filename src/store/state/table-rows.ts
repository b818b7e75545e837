// Blocks arrive in any order, forks take some back, and loads over RPC fill in older state. Applying each change to
// table_rows as it comes would need a before-image for every undo and a tombstone for every delete.
//
// Instead one rule says what a row is: its newest delta, else its base row. To settle a row is to apply that rule to
// its key. A commit settles the keys that gained or lost a delta or a base row, so the order of arrival does not
// matter, and an undo needs only the deltas that remain. Where a load has read a row's place, a delta from before the
// load's `deltas_from` may be out of date, so there the load wins.
//
// What must stay true: rows come and go in table_rows only by being settled, under the chain's lock, and in the
// same commit as the change that they follow from. `settleRows` searches the partitions for each row's newest delta.
// `settleBlocks` relies on this promise to spare a commit that search.

import { type RawBuilder, sql } from 'kysely'
import type { ScopeSelection } from '../../whitelist/selection.js'
import type { Change } from '../changes/changes.js'
import type { Transaction } from '../database.js'
import { partitionStart } from '../partitions/partitions.js'
import { type Progress, readProgress } from '../progress/progress.js'
import { idsOfDeltas, newestOnShards } from '../shards/deltas.js'
import { inSelection, ofTable, type TableName } from './state-loads.js'

export interface RowId {
  contract: string
  table: string
  scope: string
  row_key: string
}

export type ChangedScopes = NonNullable<Change['rows']>

export const ROW_ID = sql`contract, "table", scope, row_key`
export const ROW_VALUES = sql`primary_key, payer, data, raw, decode_error, block_num`
/** ROW_VALUES, of the row that an upsert was to insert. */
export const EXCLUDED_VALUES = sql`
  excluded.primary_key, excluded.payer, excluded.data, excluded.raw, excluded.decode_error, excluded.block_num`

/** The relations that hold versions of contract rows. */
export const ROW_RELATIONS = [
  'public.table_rows',
  'public.table_deltas',
  'internal.folded_deltas',
  'internal.base_rows',
] as const
export type RowRelation = (typeof ROW_RELATIONS)[number]

/** A query for the given ids, to pass to `settleRows`. */
export function listedRows(ids: RowId[]): RawBuilder<RowId> {
  const column = (name: keyof RowId): string[] => ids.map((id) => id[name])
  return sql`
    SELECT contract COLLATE "C", "table" COLLATE "C", scope COLLATE "C", row_key
    FROM unnest(
      ${column('contract')}::text[], ${column('table')}::text[], ${column('scope')}::text[],
      ${column('row_key')}::numeric[]
    ) listed (${ROW_ID})`
}

/** For ORDER BY. Most rows differ in their scope, so this sorts in half the time of ROW_ID. */
export const BY_ROW = sql`scope, row_key, contract, "table"`

/** Whether a row has the id of the row `i`. */
export const IS_ROW_I = sql`(${ROW_ID}) = (i.contract, i."table", i.scope, i.row_key)`

/** A join that gives each row `i` the first block from which its deltas count, as `counted.since`. */
export const joinCounted = (chain: string): RawBuilder<unknown> => sql`
  LEFT JOIN internal.state_loads l
    ON l.chain = ${chain} AND l.contract = i.contract AND l."table" = i."table" AND l.unreadable IS NULL
  CROSS JOIN LATERAL (
    SELECT CASE WHEN l.id IS NULL OR (i.scope, i.row_key) >= (l.next_scope, l.next_key) THEN 0 ELSE l.deltas_from END
  ) counted (since)`

// A table that is filling has no statistics, and the planner may then take an index that reads all of it for each row.
// So the statements below give keys as ranges and repeat them in ORDER BY, which only the primary key can serve.
// IS TRUE keeps a condition from any index.

/** A subquery for the place and the block of the row `i` in table_rows. */
export const storedRow = (chain: string): RawBuilder<unknown> => sql`(
  SELECT ctid AS place, block_num FROM (
    SELECT ctid, ${ROW_ID}, chain, block_num FROM public.table_rows
    WHERE (${ROW_ID}, chain) >= (i.contract, i."table", i.scope, i.row_key, ${chain})
    ORDER BY ${ROW_ID}, chain LIMIT 1
  ) following WHERE chain = ${chain} AND ${IS_ROW_I})`

/**
 * The newest delta of the row `i` that counts. It looks in the tip's partition, then in the two under it, the four
 * under those and so on, and stops at the first that has one.
 */
function newestDelta(chain: string, { tip, partition_size, retained_floor }: Progress): RawBuilder<unknown> {
  const looks: RawBuilder<unknown>[] = []
  for (let first = partitionStart(tip, partition_size), end: number | undefined; end === undefined || end > 0; ) {
    if (first <= retained_floor) first = 0
    looks.push(sql`(
      SELECT ${ROW_VALUES}, present FROM public.table_deltas d
      WHERE chain = ${chain} AND (contract, "table", scope) = (i.contract, i."table", i.scope)
        AND row_key BETWEEN i.row_key AND i.row_key AND block_num >= counted.since
        AND block_num >= ${first} ${end === undefined ? sql`` : sql`AND block_num < ${end}`}
      ORDER BY d.row_key DESC, d.block_num DESC LIMIT 1)`)
    end = first
    first -= partition_size * 2 ** looks.length
  }
  return sql`(SELECT * FROM (${sql.join(looks, sql` UNION ALL `)}) looks LIMIT 1)`
}

/** The common table expression `expected`: what each of the rows should be. `present` is null if it has no version. */
function expectedRows(
  { isSharded }: Transaction,
  chain: string,
  progress: Progress,
  ids: RawBuilder<RowId>,
): RawBuilder<unknown> {
  const listed = sql`(SELECT DISTINCT ${BY_ROW} FROM (${ids}) given ORDER BY ${BY_ROW})`
  // Shards are searched for all the rows at once. No plan of a FULL JOIN looks at one side for each row of the other.
  const [rows, newest] = isSharded
    ? [
        sql`(WITH listed AS ${listed}
          SELECT * FROM listed FULL JOIN ${newestOnShards(chain, sql`listed`, progress.tip)} newest USING (${ROW_ID}))`,
        sql`(SELECT ${ROW_VALUES}, present WHERE i.block_num >= counted.since)`,
      ]
    : [listed, newestDelta(chain, progress)]
  return sql`expected AS MATERIALIZED (
    SELECT i.contract, i."table", i.scope, i.row_key, version.*
    FROM ${rows} i ${joinCounted(chain)}
    LEFT JOIN LATERAL (
      (SELECT ${ROW_VALUES}, present FROM (
        SELECT *, false AS is_folded FROM ${newest} stored
        UNION ALL
        SELECT ${ROW_VALUES}, present, true FROM internal.folded_deltas
        WHERE chain = ${chain} AND ${IS_ROW_I} AND (block_num >= counted.since) IS TRUE
      ) deltas ORDER BY block_num DESC, is_folded LIMIT 1)
      UNION ALL
      SELECT ${ROW_VALUES}, true FROM internal.base_rows WHERE chain = ${chain} AND ${IS_ROW_I}
      LIMIT 1
    ) version ON true
  )`
}

/** Common table expressions that give table_rows the rows of `versions`, which has the columns of a delta. */
export const writeVersions = (chain: string, versions: RawBuilder<unknown>): RawBuilder<unknown> => sql`
  removed AS (
    DELETE FROM public.table_rows WHERE ctid = ANY (ARRAY(
      SELECT place FROM ${versions} i, LATERAL ${storedRow(chain)} r WHERE i.present IS NOT TRUE))
  ), written AS (
    INSERT INTO public.table_rows AS r (chain, ${ROW_ID}, ${ROW_VALUES})
    SELECT ${chain}, ${ROW_ID}, ${ROW_VALUES} FROM ${versions} i WHERE present
    ON CONFLICT (${ROW_ID}, chain) DO UPDATE SET (${ROW_VALUES}) = (${EXCLUDED_VALUES})
    WHERE (r.block_num, r.primary_key, r.payer, r.data, r.raw, r.decode_error) IS DISTINCT FROM
      (excluded.block_num, excluded.primary_key, excluded.payer, excluded.data, excluded.raw, excluded.decode_error)
  )`

/** A statement that puts the deletes among `versions` in deleted_rows. It must give each row once. */
export const listDeletes = (chain: string, versions: RawBuilder<unknown>): RawBuilder<unknown> => sql`
  INSERT INTO internal.deleted_rows AS listed (chain, ${ROW_ID}, block_num)
  SELECT ${chain}, ${ROW_ID}, block_num FROM ${versions} i WHERE NOT present
  ON CONFLICT (${ROW_ID}, chain) DO UPDATE SET block_num = excluded.block_num
  WHERE listed.block_num < excluded.block_num`

export interface TouchedTable extends TableName {
  scopes: string[] | null
}

const MOST_SCOPES_LISTED = 2000

/** The columns of a `TouchedTable`, for rows that are grouped by contract and table. */
export const TOUCHED_TABLE = sql`
  contract, "table", CASE WHEN count(*) <= ${sql.lit(MOST_SCOPES_LISTED)} THEN json_agg(scope) END AS scopes`

export const changedScopes = (tables: TouchedTable[]): ChangedScopes =>
  tables.map(({ contract, table, scopes }) => [contract, table, scopes && [...new Set(scopes)]])

/** Makes table_rows right for the rows that `ids` selects, whatever it holds now, and returns their scopes. */
export async function settleRows(
  transaction: Transaction,
  chain: string,
  ids: RawBuilder<RowId>,
): Promise<ChangedScopes> {
  const progress = await readProgress(transaction, chain)
  const touched = await transaction.rows(sql<TouchedTable>`
    WITH ${expectedRows(transaction, chain, progress, ids)}, ${writeVersions(chain, sql`expected`)},
    deletes AS (${listDeletes(chain, sql`expected`)})
    SELECT ${TOUCHED_TABLE} FROM expected GROUP BY contract, "table"`)
  return changedScopes(touched)
}

/** The rows of some scopes of a table that `settleRows` would add, change or remove. */
export async function unsettledRows(
  transaction: Transaction,
  chain: string,
  table: TableName,
  selection: ScopeSelection,
): Promise<RowId[]> {
  const condition = sql`${ofTable(chain, table)} AND ${inSelection(selection)}`
  const ids = ROW_RELATIONS.map((name) =>
    name === 'public.table_deltas'
      ? idsOfDeltas(transaction, condition)
      : sql`SELECT ${ROW_ID} FROM ${sql.table(name)} WHERE ${condition}`,
  )
  const progress = await readProgress(transaction, chain)
  return transaction.rows(sql<RowId>`
    WITH ${expectedRows(transaction, chain, progress, sql<RowId>`${sql.join(ids, sql` UNION ALL `)}`)},
    due AS (SELECT ${ROW_ID}, ${ROW_VALUES} FROM expected WHERE present),
    stored AS (SELECT ${ROW_ID}, ${ROW_VALUES} FROM public.table_rows WHERE ${condition})
    SELECT DISTINCT ${ROW_ID}
    FROM ((TABLE due EXCEPT TABLE stored) UNION ALL (TABLE stored EXCEPT TABLE due)) differing`)
}
