// Which blocks the answer to a search depends on, so that only a gap among those holds it up.

import type { Range } from '../../runtime/ranges.js'
import type { Context } from '../api/context.js'
import { type Bound, LAST_BLOCK } from '../api/parameters.js'
import type { Filter } from './filters/filters.js'
import { anyOf, type Where } from './where.js'

export interface Search {
  filters?: Filter[]
  after?: Bound | undefined
  before?: Bound | undefined
  sort: 'asc' | 'desc'
  limit: number
}

const BLOCKS_OUTSIDE = `query HyperionBlocksOutside($earlier: blocks_bool_exp!, $later: blocks_bool_exp!) {
  earlier: blocks(where: $earlier, order_by: {block_num: desc}, limit: 1) { block_num }
  later: blocks(where: $later, order_by: {block_num: asc}, limit: 1) { block_num }
}`

type Outside = Partial<Record<'earlier' | 'later', { block_num: number }[]>>

/** The blocks in which a match can lie, whether they are stored or not. */
export async function blocksAsked(context: Context, { after, before, filters = [] }: Search): Promise<Range> {
  const blocks = filters.flatMap(({ where }) => [endsIn<number>(where, 'block_num')].filter((ends) => !!ends))
  const times = filters.flatMap(({ where }) => [endsIn<string>(where, 'timestamp')].filter((ends) => !!ends))
  const blockOf = (bound: Bound | undefined): number[] => (bound && 'block' in bound ? [bound.block] : [])
  const timeOf = (bound: Bound | undefined): string[] => (bound && 'time' in bound ? [bound.time] : [])
  const from = [...timeOf(after), ...times.map(([first]) => first)].sort().at(-1)
  const until = [...timeOf(before), ...times.map(([, last]) => last)].sort()[0]
  const outside = (operator: string, time: string | undefined): Where =>
    time ? { chain: { _eq: context.chain }, timestamp: { [operator]: time } } : anyOf([])
  const variables = { earlier: outside('_lt', from), later: outside('_gt', until) }
  const { earlier, later } = from || until ? await context.ask<Outside>(BLOCKS_OUTSIDE, variables) : {}
  return {
    first: Math.max((earlier?.[0]?.block_num ?? 0) + 1, ...blockOf(after), ...blocks.map(([first]) => first)),
    last: Math.min((later?.[0]?.block_num ?? LAST_BLOCK) - 1, ...blockOf(before), ...blocks.map(([, last]) => last)),
  }
}

/** The lowest and the highest value of a column that a filter lets through. Undefined if it sets no such bounds. */
function endsIn<Value extends number | string>(where: Where, column: string): [Value, Value] | undefined {
  const ofEach = (conditions: unknown) => (conditions as Where[]).map((one) => endsIn<Value>(one, column))
  if (where._and) return ofEach(where._and).find(Boolean)
  const values = (where._or ? ofEach(where._or) : Object.values(where[column] ?? {})).flat() as (Value | undefined)[]
  if (values.length === 0 || !values.every((value) => value !== undefined)) return undefined
  values.sort((a, b) => Number(a > b) - Number(a < b))
  return [values[0], values.at(-1)] as [Value, Value]
}

/** Of the blocks asked, those that could change a page. A full one does not depend on any beyond its last row. */
export function blocksOfPage(asked: Range, rows: { block_num: number }[], { sort, limit }: Search): Range {
  const end = rows[limit - 1]?.block_num
  if (end === undefined) return asked
  return sort === 'asc' ? { ...asked, last: end } : { ...asked, first: end }
}
