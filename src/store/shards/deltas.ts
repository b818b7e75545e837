import { type RawBuilder, sql } from 'kysely'
import type { Transaction } from '../database.js'
import { fromHistory } from './on-shards.js'

export const ROW_ID_TYPES =
  'contract text COLLATE "C", "table" text COLLATE "C", scope text COLLATE "C", row_key numeric'
/** The columns of table_deltas. */
const DELTA_TYPES = `chain text COLLATE "C", ${ROW_ID_TYPES}, primary_key text COLLATE "C", payer text COLLATE "C",
  data jsonb, raw bytea, decode_error text, block_num integer, present boolean`

/** So many rows are searched for in one statement. */
const ROWS_A_SEARCH = 20_000

/**
 * For a FROM: some of a chain's deltas that meet a condition, with each row's last among them. The condition names no
 * other relation.
 */
export function lastDeltasWhere(transaction: Transaction, condition: RawBuilder<unknown>): RawBuilder<unknown> {
  const from = sql`FROM public.table_deltas WHERE ${condition}`
  if (!transaction.isSharded) return sql`(SELECT * ${from})`
  const row = sql`scope, row_key, contract, "table"`
  const last = sql`SELECT DISTINCT ON (${row}) * ${from} ORDER BY ${row}, block_num DESC`
  return sql`(${fromHistory(transaction, DELTA_TYPES, last)})`
}

/** A SELECT of the row of each delta that meets such a condition. */
export const idsOfDeltas = (transaction: Transaction, condition: RawBuilder<unknown>): RawBuilder<unknown> =>
  fromHistory(
    transaction,
    ROW_ID_TYPES,
    sql`SELECT contract, "table", scope, row_key FROM public.table_deltas WHERE ${condition}`,
  )

/** For a FROM: the newest delta up to a block, in any shard, of each of the rows in the relation `ids`. */
export const newestOnShards = (chain: string, ids: RawBuilder<unknown>, last: number): RawBuilder<unknown> => sql`(
  SELECT newest.* FROM (
    SELECT array_agg(contract) AS contracts, array_agg("table") AS tables, array_agg(scope) AS scopes,
      array_agg(row_key) AS keys
    FROM (SELECT *, row_number() OVER () / ${sql.lit(ROWS_A_SEARCH)} AS search FROM ${ids} ids) numbered GROUP BY search
  ) searches, internal.newest_deltas(${chain}, contracts, tables, scopes, keys, ${last}) newest)`
