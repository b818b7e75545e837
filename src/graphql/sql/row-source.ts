import type { Arguments } from '../arguments.js'
import type { Relation } from '../model/model.js'
import { orderClause, type RowList } from './ordering.js'
import { stateAt } from './state-at.js'
import type { Statement } from './statement.js'

/** What a SELECT reads from. It has at least the rows that the list needs, in no order. */
export function rowSource(statement: Statement, relation: Relation, args: Arguments, list: RowList): string {
  if (typeof args.at_block === 'number') return stateAt(statement, relation, args.where, args.at_block, list)
  return splitAtNulls(list) ?? list.table
}

/**
 * An index has its nulls above all values. For an order that wants them below, the values and the nulls are read
 * apart, and each comes in the index's own order. The second part is read only if the first runs out.
 */
function splitAtNulls({ table, row, condition, keys: [first, ...others], reach }: RowList): string | undefined {
  if (!first?.isIndexed || !reach || !['desc_nulls_last', 'asc_nulls_first'].includes(first.direction)) return undefined
  const direction = first.direction.split('_')[0] as string
  const limit = `LIMIT ${reach()}`
  const parts = (direction === 'desc' ? ['IS NOT NULL', 'IS NULL'] : ['IS NULL', 'IS NOT NULL']).map(
    (test) => `(
      SELECT * FROM ${table} ${row} WHERE ${condition} AND ${first.sql} ${test}
      ORDER BY ${orderClause([{ ...first, direction }, ...others])} ${limit})`,
  )
  return `(${parts.join(' UNION ALL ')} ${limit})`
}
