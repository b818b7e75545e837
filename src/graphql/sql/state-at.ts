import type { Arguments } from '../arguments.js'
import { TYPES } from '../model/column-types.js'
import type { Relation } from '../model/model.js'
import { dependencyOn } from './dependencies.js'
import type { Statement } from './statement.js'

/** table_rows as it was at the end of a block: each row's newest delta up to it, else its base row. */
export function stateAt(statement: Statement, relation: Relation, { where, at_block: block }: Arguments): string {
  statement.dependencies.push(
    ...['sync_status', 'state_loads', 'whitelists', 'block_gaps', 'table_deltas'].map((table) => ({
      table,
      pinned: {},
    })),
  )
  const { pinned } = dependencyOn(relation, where)
  const lists = [pinned.chain, pinned.contract, pinned.table].map((values) =>
    statement.list(TYPES.text, values && [...values]),
  )
  const n = statement.value(TYPES.integer, block)
  const columns = 'scope, row_key, primary_key, payer, data, raw, decode_error, block_num'
  const ofTable = 'chain = k.chain AND contract = k.contract AND "table" = k."table"'
  return `(
    SELECT k.chain COLLATE "C" AS chain, k.contract COLLATE "C" AS contract, k."table" COLLATE "C" AS "table",
      ${columns}
    FROM internal.exact_tables(${lists.join()}, ${n}) k, LATERAL (
      SELECT DISTINCT ON (scope, row_key) * FROM (
        SELECT ${columns}, present, block_num AS age FROM public.table_deltas
        WHERE ${ofTable} AND block_num BETWEEN k.basis AND ${n}
        UNION ALL
        SELECT ${columns}, true, 0 FROM internal.base_rows WHERE ${ofTable} AND k.basis >= 0
      ) versions ORDER BY scope DESC, row_key DESC, age DESC
    ) newest WHERE present)`
}
