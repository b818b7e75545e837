import type { Arguments } from '../arguments.js'
import { TYPES } from '../model/column-types.js'
import { type Relation, sourceOf } from '../model/model.js'
import { type Term, type Test, termsOf } from '../plan/terms.js'
import { isDescending, orderClause, type RowList } from './ordering.js'
import { stateAt } from './state-at.js'
import type { Statement } from './statement.js'

const MANY_MATCHES = 100

/** What a SELECT reads from. It has at least the rows that the list needs, in no order. */
export function rowSource(statement: Statement, relation: Relation, args: Arguments, list: RowList): string {
  if (typeof args.at_block === 'number') return stateAt(statement, relation, args.where, args.at_block, list)
  return (
    splitAtNulls(list) ??
    tryRangeFirst(statement, relation, args.where, list) ??
    tableByTable(statement, relation, args.where, list) ??
    list.table
  )
}

/**
 * A common label, such as a token's symbol, is common in a few tables and absent from the rest. Postgres would walk
 * all tables in order until it met the label. So the label's index is first asked for the tables that have it.
 */
function tableByTable(statement: Statement, relation: Relation, where: unknown, list: RowList): string | undefined {
  const { table, row, condition, keys, reach } = list
  const isByTable = ['contract', 'table'].every(
    (name, index) => keys[index]?.column?.name === name && isDescending(keys[index]) === isDescending(keys[0]),
  )
  if (relation.name !== 'table_rows' || table !== sourceOf(relation) || !reach || !isByTable) return undefined
  const [label, ...others] = termsOf(statement.model, relation, where).filter(
    (term) => term.kind !== 'test' || term.name !== 'chain',
  )
  if (label?.kind !== 'test' || label.name !== 'primary_key' || label.operator !== '_eq' || others.length > 0)
    return undefined
  const [direction, beyond] = isDescending(keys[0]) ? ['DESC', '<'] : ['ASC', '>']
  const length = TYPES.label.indexedPrefix
  // With `= ANY`, Postgres does not know that the label has one value. Only its index then gives the order.
  const next = (after: string): string => `(
    SELECT contract, "table" FROM ${table}
    WHERE left(primary_key, ${length}) = ANY (ARRAY[left(${statement.value(TYPES.label, label.value)}, ${length})])
      AND ${after}
    ORDER BY left(primary_key, ${length}) ${direction}, contract ${direction}, "table" ${direction} LIMIT 1)`
  return `(
    WITH RECURSIVE seen AS (
      ${next('true')} UNION ALL
      SELECT following.* FROM seen,
        LATERAL ${next(`(contract, "table") ${beyond} (seen.contract, seen."table")`)} following)
    SELECT found.* FROM seen, LATERAL (
      SELECT * FROM ${table} ${row} WHERE (${row}.contract, ${row}."table") = (seen.contract, seen."table")
        AND ${condition} ORDER BY ${orderClause(keys)} LIMIT ${reach()}
    ) found LIMIT ${reach()})`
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
