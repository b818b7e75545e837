import type { Arguments } from '../arguments.js'
import type { Relation } from '../model/model.js'
import { type Term, type Test, termsOf } from '../plan/terms.js'
import { orderClause, type RowList } from './ordering.js'
import { stateAt } from './state-at.js'
import type { Statement } from './statement.js'

const MANY_MATCHES = 100

/** What a SELECT reads from. It has at least the rows that the list needs, in no order. */
export function rowSource(statement: Statement, relation: Relation, args: Arguments, list: RowList): string {
  if (typeof args.at_block === 'number') return stateAt(statement, relation, args.where, args.at_block, list)
  return splitAtNulls(list) ?? tryRangeFirst(statement, relation, args.where, list) ?? list.table
}

/**
 * Postgres takes no statistics from an index on one contract's table. It expects a third of the rows in any range of
 * the field, and so walks the table in the list's order. That is left for when the index shows the matches to be many.
 */
function tryRangeFirst(statement: Statement, relation: Relation, where: unknown, list: RowList): string | undefined {
  const { table, row, condition, keys, reach } = list
  if (relation.only?.column !== 'table' || !reach || keys[0]?.isIndexed) return undefined
  const range = termsOf(statement.model, relation, where).find(isIndexedRange)
  if (!range) return undefined
  const field = range.members.reduce((holder, member) => member.sql(holder), row)
  const first = statement.alias()
  const count = `(SELECT count(*) FROM ${first})`
  return `(
    WITH ${first} AS (SELECT * FROM ${table} ${row} WHERE ${condition} ORDER BY ${field} LIMIT ${MANY_MATCHES})
    SELECT * FROM ${first} WHERE ${count} < ${MANY_MATCHES}
    UNION ALL (
      SELECT * FROM ${table} ${row} WHERE ${count} = ${MANY_MATCHES} AND ${condition}
      ORDER BY ${orderClause(keys)} LIMIT ${reach()}))`
}

function isIndexedRange(term: Term): term is Test {
  const field = term.kind === 'test' && /^_[lg]te?$/.test(term.operator) ? term.members.at(-1) : undefined
  return field?.kind === 'column' && field.indexed === true && !field.type.indexedPrefix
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
