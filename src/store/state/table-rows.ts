// Blocks arrive in any order, forks take some back, and loads over RPC fill in older state. Applying each change to
// table_rows as it comes would need a before-image for every undo and a tombstone for every delete.
//
// Instead one rule says what a row is: its newest delta, else its base row. To settle a row is to apply that rule to
// its key. A commit settles the keys that gained or lost a delta or a base row, so the order of arrival does not
// matter, and an undo needs only the deltas that remain. Where a load has read a row's place, a delta from before the
// load's `deltas_from` may be out of date, so there the load wins.
//
// What must stay true: rows come and go in table_rows only through `settleRows`, under the chain's lock, and in the
// same commit as the change that they follow from.

import { type RawBuilder, sql } from 'kysely'
import type { Range } from '../../runtime/ranges.js'
import type { ScopeSelection } from '../../whitelist/selection.js'
import type { Change } from '../changes/changes.js'
import type { Session, Transaction } from '../database.js'
import { inSelection, ofTable, type TableName } from './state-loads.js'

export interface RowId {
  contract: string
  table: string
  scope: string
  row_key: string
}

export const ROW_ID = sql`contract, "table", scope, row_key`
export const ROW_VALUES = sql`primary_key, payer, data, raw, decode_error, block_num`
/** ROW_VALUES, of the row that an upsert was to insert. */
export const EXCLUDED_VALUES = sql`
  excluded.primary_key, excluded.payer, excluded.data, excluded.raw, excluded.decode_error, excluded.block_num`

/** The relations that hold versions of contract rows. */
export const ROW_RELATIONS = ['public.table_rows', 'public.table_deltas', 'internal.base_rows'] as const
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

const deltasIn = (chain: string, { first, last }: Range): RawBuilder<unknown> =>
  sql`FROM public.table_deltas WHERE chain = ${chain} AND block_num BETWEEN ${first} AND ${last}`

/** A query for the ids of the rows that have a delta in the range. */
export function rowsChangedIn(chain: string, range: Range): RawBuilder<RowId> {
  return sql`SELECT ${ROW_ID} ${deltasIn(chain, range)}`
}

const counts = (delta: string): RawBuilder<unknown> =>
  sql.raw(`(l.id IS NULL OR ${delta}.block_num >= l.deltas_from OR (i.scope, i.row_key) >= (l.next_scope, l.next_key))`)

const MOST_SCOPES_LISTED = 2000

// A table that is filling has no statistics, and the planner may then take an index that reads all of it for each row.
// So the statements below give keys as ranges and repeat them in ORDER BY, which only the primary key can serve.

/** Two common table expressions: `ids`, each once, and `expected`, what each of those rows should be. */
function expectedRows(chain: string, ids: RawBuilder<RowId>, top?: Range): RawBuilder<unknown> {
  const listed = sql`
    SELECT ${ROW_ID}, NULL, NULL, NULL::jsonb, NULL::bytea, NULL, NULL::integer, NULL::boolean FROM (${ids}) listed`
  const atTop = top ? sql`UNION ALL SELECT ${ROW_ID}, ${ROW_VALUES}, present ${deltasIn(chain, top)}` : sql``
  return sql`
    ids AS MATERIALIZED (
      SELECT DISTINCT ON (${ROW_ID}) * FROM (${listed} ${atTop}) given (${ROW_ID}, ${ROW_VALUES}, present)
      ORDER BY ${ROW_ID}, block_num DESC NULLS LAST
    ), expected AS MATERIALIZED (
      SELECT i.contract, i."table", i.scope, i.row_key, version.*
      FROM ids i
      LEFT JOIN internal.state_loads l
        ON l.chain = ${chain} AND l.contract = i.contract AND l."table" = i."table" AND l.unreadable IS NULL
      LEFT JOIN LATERAL (
        SELECT ${ROW_VALUES}, present WHERE present IS NOT NULL AND ${counts('i')}
        UNION ALL
        (SELECT ${ROW_VALUES}, present FROM public.table_deltas d
         WHERE d.chain = ${chain} AND (contract, "table", scope) = (i.contract, i."table", i.scope)
           AND row_key BETWEEN i.row_key AND i.row_key AND ${counts('d')}
         ORDER BY d.row_key DESC, d.block_num DESC LIMIT 1)
        UNION ALL
        SELECT ${ROW_VALUES}, true FROM internal.base_rows b
        WHERE b.chain = ${chain} AND (${ROW_ID}) = (i.contract, i."table", i.scope, i.row_key)
        LIMIT 1
      ) version ON true
    )`
}

/**
 * Makes table_rows right for the rows that `ids` selects, and returns their scopes.
 * The rows that changed in `top`, a range with no delta above it, are settled too, without a search for their newest.
 */
export async function settleRows(
  transaction: Transaction,
  chain: string,
  ids: RawBuilder<RowId>,
  top?: Range,
): Promise<Change['rows']> {
  const gone = sql`(s.contract, s."table", s.scope, s.row_key, ${chain})`
  const touched = await transaction.rows(sql<{ contract: string; table: string; scopes: string[] | null }>`
    WITH ${expectedRows(chain, ids, top)}, removed AS (
      DELETE FROM public.table_rows WHERE ctid = ANY (ARRAY(
        SELECT found.ctid FROM expected s, LATERAL (
          SELECT ctid, ${ROW_ID}, chain FROM public.table_rows WHERE (${ROW_ID}, chain) >= ${gone}
          ORDER BY ${ROW_ID}, chain LIMIT 1
        ) found
        WHERE s.present IS NOT TRUE
          AND (found.contract, found."table", found.scope, found.row_key, found.chain) = ${gone}))
    ), written AS (
      INSERT INTO public.table_rows AS r (chain, ${ROW_ID}, ${ROW_VALUES})
      SELECT ${chain}, ${ROW_ID}, ${ROW_VALUES} FROM expected WHERE present
      ON CONFLICT (${ROW_ID}, chain) DO UPDATE SET (${ROW_VALUES}) = (${EXCLUDED_VALUES})
      WHERE (r.block_num, r.primary_key, r.payer, r.data, r.raw, r.decode_error) IS DISTINCT FROM
        (excluded.block_num, excluded.primary_key, excluded.payer, excluded.data, excluded.raw, excluded.decode_error)
    )
    SELECT contract, "table", CASE WHEN count(*) <= ${MOST_SCOPES_LISTED} THEN json_agg(scope) END AS scopes
    FROM ids GROUP BY contract, "table"`)
  return touched.map(({ contract, table, scopes }) => [contract, table, scopes && [...new Set(scopes)]])
}

/** The rows of some scopes of a table that `settleRows` would add, change or remove. */
export function unsettledRows(
  session: Session,
  chain: string,
  table: TableName,
  selection: ScopeSelection,
): Promise<RowId[]> {
  const condition = sql`${ofTable(chain, table)} AND ${inSelection(selection)}`
  const ids = ROW_RELATIONS.map((name) => sql`SELECT ${ROW_ID} FROM ${sql.table(name)} WHERE ${condition}`)
  return session.rows(sql<RowId>`
    WITH ${expectedRows(chain, sql<RowId>`${sql.join(ids, sql` UNION ALL `)}`)},
    due AS (SELECT ${ROW_ID}, ${ROW_VALUES} FROM expected WHERE present),
    stored AS (SELECT ${ROW_ID}, ${ROW_VALUES} FROM public.table_rows WHERE ${condition})
    SELECT DISTINCT ${ROW_ID}
    FROM ((TABLE due EXCEPT TABLE stored) UNION ALL (TABLE stored EXCEPT TABLE due)) differing`)
}
