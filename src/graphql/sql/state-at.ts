// table_rows as it was at the end of block n: each row's newest delta up to n, else its base row.
//
// The problem: a busy row has a version in every block, so reading a table's deltas costs what its history holds.
//
// The idea: first list the keys that may have had a row, in order and only as far as the query reads. Then look up
// one version for each, in the newest partition that has one. The keys come by one of three ways:
// - present: a row of block n is still in table_rows, or else in deleted_rows. One that has not changed since needs no
//   look-up. A row that was made later costs one in every partition.
// - label: the same, where a filter on primary_key is one on row_key, because the table has no other labels.
// - past: the keys of the versions up to n. That is cheaper where rows are many and change seldom.
//
// What must stay true: each way lists every key whose version at n can meet the filter, and may list others. So the
// choice among them changes the cost and never the answer. There are two cases for which only `past` holds: the present
// rows rest on a load while the answer does not, or the deletes after n are not all listed yet.
import { TYPES } from '../model/column-types.js'
import type { Relation } from '../model/model.js'
import { dependencyOn } from './dependencies.js'
import { isDescending, type RowList, type SortKey } from './ordering.js'
import { firstDeltas, versionsInRuns } from './shards/versions.js'
import { candidateKeys, keySearch, VALUES, versionOfKey, wayToKeys } from './state-keys.js'
import type { Statement } from './statement.js'

const DELTAS = 'public.table_deltas'
const SOURCES = ['sync_status', 'state_loads', 'whitelists', 'block_gaps', 'table_deltas']

export function stateAt(
  statement: Statement,
  relation: Relation,
  where: unknown,
  block: number,
  list: RowList,
): string {
  statement.dependencies.push(...SOURCES.map((table) => ({ table, pinned: {} })))
  const { pinned } = dependencyOn(relation, where)
  const tables = [pinned.chain, pinned.contract, pinned.table].map((values) =>
    statement.list(TYPES.text, values && [...values]),
  )
  const n = statement.value(TYPES.integer, block)
  const direction = keyDirection(list.keys, pinned.scope?.size === 1)
  const search = { n, ...keySearch(statement, relation, where, direction ?? 'asc') }
  const limit = direction && list.reach ? `LIMIT ${list.reach()}` : ''
  const { sample, versions, firstOnly } = statement.site
    ? {
        sample: (condition: string, most: number) => firstDeltas(statement, search, condition, String(most)),
        versions: versionsInRuns(statement, search, limit !== ''),
        firstOnly: limit,
      }
    : {
        sample: () => DELTAS,
        versions: `SELECT k.chain, k.contract, k."table", i.scope, i.row_key, version.*
          FROM (${candidateKeys(search, DELTAS)}) i, LATERAL (${versionOfKey(n)}) version`,
        firstOnly: limit && `ORDER BY ${search.order} ${limit}`,
      }
  // With the tables in order, a list in key order leaves the later ones unread.
  return `(
    SELECT k.chain, k.contract, k."table", scope, row_key, ${VALUES}
    FROM (
      SELECT chain COLLATE "C" AS chain, contract COLLATE "C" AS contract, "table" COLLATE "C" AS "table", basis,
        layout.*
      FROM internal.exact_tables(${tables.join()}, ${n}),
        internal.state_layout(chain, contract, "table", basis, ${n}) layout
      ORDER BY 2 ${direction ?? ''}, 3 ${direction ?? ''}
    ) k,
    LATERAL (SELECT ${wayToKeys(search, sample)} AS way OFFSET 0) chosen,
    LATERAL (
      SELECT scope, row_key, ${VALUES} FROM (${versions}) ${list.row}
      WHERE present AND ${list.condition} ${firstOnly}
    ) found)`
}

/** The direction in which a list goes through the keys of each table. Undefined if it has another order. */
function keyDirection(keys: SortKey[], hasOneScope: boolean): 'asc' | 'desc' | undefined {
  const constant = ['chain', 'contract', 'table', ...(hasOneScope ? ['scope'] : [])]
  const varying = keys.filter(({ column }) => !constant.includes(column?.name ?? ''))
  const follows = (name: string, index: number): boolean =>
    varying[index]?.column?.name === name && isDescending(varying[index]) === isDescending(varying[0])
  if (!(hasOneScope ? ['row_key'] : ['scope', 'row_key']).every(follows)) return undefined
  return isDescending(varying[0]) ? 'desc' : 'asc'
}
