// With OMIT=old-deltas, table_deltas lacks rows in some ranges of blocks. An answer is refused if a row of such a range
// could have been part of it. Nothing is known of those rows but their chain and their blocks, so only conditions on
// these can rule a range out, and only an order by block can show that a full page ends before it.

import type { Arguments } from '../arguments.js'
import { type ColumnType, TYPES } from '../model/column-types.js'
import type { Relation } from '../model/model.js'
import { comparison, given } from './conditions.js'
import { allOf, type Statement } from './statement.js'

/** The lowest and the highest value that a column has in a range of blocks. */
interface Extent {
  type: ColumnType
  low: string
  high: string
}

/**
 * Makes a text expression fail if the rows that `args` ask for may include omitted deltas. `page` names the rows that
 * were found, if the expression is an aggregate over them.
 */
export function unlessDeltasOmitted(
  statement: Statement,
  relation: Relation,
  args: Arguments,
  expression: string,
  page?: string,
): string {
  if (relation.table !== 'table_deltas') return expression
  const range = statement.alias()
  return `coalesce((
    SELECT internal.refuse_omitted(chain, part, first_block, last_block) FROM public.omissions ${range}
    WHERE part = 'old-deltas' AND ${mayMatch(statement, range, args.where)}
      AND ${page ? isReached(statement, range, args, page) : 'true'}
    LIMIT 1), ${expression})`
}

function isReached(statement: Statement, range: string, args: Arguments, page: string): string {
  const [[column, direction] = ['block_num', 'asc']] = ((args.order_by ?? []) as unknown[]).flatMap(given)
  const isByBlock = column === 'block_num' && ((args.distinct_on ?? []) as string[]).length === 0
  if (!isByBlock || typeof args.limit !== 'number') return 'true'
  const isPassed = String(direction).startsWith('desc')
    ? `${range}.last_block >= min(${page}.block_num)`
    : `${range}.first_block <= max(${page}.block_num)`
  return `(count(${page}.block_num) < ${statement.value(TYPES.integer, args.limit)} OR ${isPassed})`
}

/** A condition that is true at least where some delta of the range, or its block, could meet `where`. */
function mayMatch(statement: Statement, range: string, where: unknown): string {
  const inner = (value: unknown): string => mayMatch(statement, range, value)
  const [low, high] = [`${range}.first_block`, `${range}.last_block`]
  const timeOf = (block: string): string => {
    const select = (): string => `SELECT "timestamp" FROM public.blocks
      WHERE chain = ${statement.outer(`${range}.chain`, 'text')} AND block_num = ${statement.outer(block, 'integer')}`
    return `(${statement.gather('"timestamp" timestamptz', select, `internal.span(${block}, ${block})`)})`
  }
  return allOf(
    given(where).flatMap(([key, value]) => {
      if (key === '_and') return (value as unknown[]).map(inner)
      if (key === '_or') return `(${(value as unknown[]).map(inner).join(' OR ') || 'false'})`
      if (key === 'block') return inner(value)
      if (key === 'chain') return comparison(statement, TYPES.text, `(${range}.chain COLLATE "C")`, value)
      if (key === 'block_num') return overlaps(statement, { type: TYPES.integer, low, high }, value)
      if (key === 'timestamp')
        return overlaps(statement, { type: TYPES.time, low: timeOf(low), high: timeOf(high) }, value)
      return []
    }),
  )
}

function overlaps(statement: Statement, { type, low, high }: Extent, operators: unknown): string[] {
  const tests = given(operators).flatMap(([operator, value]) => {
    if (operator === '_gt' || operator === '_gte') return comparison(statement, type, high, { [operator]: value })
    if (operator === '_lt' || operator === '_lte') return comparison(statement, type, low, { [operator]: value })
    if (operator === '_eq') return `${statement.value(type, value)} BETWEEN ${low} AND ${high}`
    if (operator !== '_in') return []
    const values = statement.list(type, value as unknown[])
    return `(SELECT bool_or(value BETWEEN ${low} AND ${high}) FROM unnest(${values}) value)`
  })
  // A block may have no row, and so no time.
  return tests.map((test) => `(${test}) IS NOT FALSE`)
}
