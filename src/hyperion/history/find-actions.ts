import { pinnedValues } from '../../graphql/sql/dependencies.js'
import type { Range } from '../../runtime/ranges.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Context } from '../api/context.js'
import { requireHistoryBy } from '../api/first-block.js'
import { type Bound, LAST_BLOCK } from '../api/parameters.js'
import { NO_BLOCKS, type Stored } from '../api/stored.js'
import { ACTION_FIELDS, type ActionRow } from './action.js'
import type { Filter } from './filters/filters.js'
import { countLimit, type Total, totalOf } from './total.js'
import { type ActionName, allOf, anyOf, named, type Where } from './where.js'

export interface ActionSearch {
  account?: string | undefined
  /** Any of these. */
  names?: ActionName[] | undefined
  filters?: Filter[]
  after?: Bound | undefined
  before?: Bound | undefined
  sort: 'asc' | 'desc'
  limit: number
  skip: number
  /** How far to count. 0: not at all. */
  track: number
}

export interface FoundActions {
  rows: ActionRow[]
  total: Total | undefined
  /** The last irreversible block, in the snapshot of the rows. */
  lib: number
}

const ACTIONS = `query HyperionActions(
  $chain: String!, $where: actions_bool_exp!, $sort: order_by!, $limit: Int!, $skip: Int!, $counts: Boolean!, $most: Int
) {
  rows: actions(where: $where, order_by: {global_sequence: $sort}, limit: $limit, offset: $skip) { ${ACTION_FIELDS} }
  counted: actions_aggregate(where: $where, limit: $most) @include(if: $counts) { aggregate { count } }
  status: sync_status(where: {chain: {_eq: $chain}}) { lib: irreversible_block }
}`

interface Data {
  rows: ActionRow[]
  counted?: { aggregate: { count: number } }
  status: { lib: number }[]
}

/** A page of actions. It is refused if they are not whitelisted, or if a block that is lacking could change it. */
export async function findActions(context: Context, search: ActionSearch): Promise<FoundActions> {
  const { account, names, filters = [], after, before, sort, limit, skip, track } = search
  const { chain } = context
  const stored = await context.stored()
  requireStored(stored, search, NO_BLOCKS)
  const where = allOf([
    { chain: { _eq: chain } },
    ...(account ? [{ account: { _eq: account } }] : []),
    ...(names ? [anyOf(names.map(named))] : []),
    ...boundedBy('_gte', after),
    ...boundedBy('_lte', before),
    ...filters.map(({ where }) => where),
  ])
  const variables = { chain, where, sort, limit, skip, counts: track > 0, most: countLimit(track) }
  const { rows, counted, status } = await context.ask<Data>(ACTIONS, variables)
  const total = counted && totalOf(counted.aggregate.count, track)
  const lib = status[0]?.lib ?? 0
  if (rows.length === 0)
    for (const end of [before, ...blocksNumbered(filters).map(({ last }) => ({ block: last }))])
      await requireHistoryBy(context, end)
  if (stored.gaps.length === 0) return { rows, total, lib }

  const asked = await blocksAsked(context, search)
  // During a backfill, a page that is full before it reaches the gap is exact. Only the total is still to grow.
  const end = rows[limit - 1]?.block_num
  requireStored(stored, search, { ...asked, ...(end && (sort === 'asc' ? { last: end } : { first: end })) })
  const mayGrow = refusalOf(() => requireStored(stored, search, asked))
  return { rows, total: total && mayGrow ? { ...total, relation: 'gte' } : total, lib }
}

export const boundedBy = (operator: string, bound: Bound | undefined): Where[] =>
  bound
    ? ['block' in bound ? { block_num: { [operator]: bound.block } } : { timestamp: { [operator]: bound.time } }]
    : []

export function refusalOf(check: () => void): Refusal | undefined {
  try {
    check()
    return undefined
  } catch (error) {
    if (error instanceof Refusal) return error
    throw error
  }
}

/** Every name that is asked for must be stored. An entry with `accounts` must have all those of one of the filters. */
function requireStored(stored: Stored, { account, names = [{}], filters = [] }: ActionSearch, blocks: Range): void {
  const lists = [account ? [account] : undefined, ...filters.map(({ accounts }) => accounts)].filter(Boolean)
  for (const name of names) {
    const where = { _and: [named(name), ...filters.map(({ where }) => where)] }
    const valuesOf = (column: string): (string | undefined)[] => [...(pinnedValues(where, column) ?? [undefined])]
    const actions = valuesOf('action')
    for (const wanted of valuesOf('contract').flatMap((contract) => actions.map((action) => ({ contract, action })))) {
      const refusals = (lists.length > 0 ? lists : [undefined]).map((accounts) =>
        refusalOf(() => {
          for (const account of accounts ?? [undefined]) stored.requireActions({ ...wanted, account, blocks })
        }),
      )
      if (refusals.every(Boolean)) throw refusals[0]
    }
  }
}

const BLOCKS_OUTSIDE = `query HyperionBlocksOutside($earlier: blocks_bool_exp!, $later: blocks_bool_exp!) {
  earlier: blocks(where: $earlier, order_by: {block_num: desc}, limit: 1) { block_num }
  later: blocks(where: $later, order_by: {block_num: asc}, limit: 1) { block_num }
}`

type Outside = Partial<Record<'earlier' | 'later', { block_num: number }[]>>

/** The blocks in which a match can lie, whether they are stored or not. */
export async function blocksAsked(
  context: Context,
  { after, before, filters = [] }: Pick<ActionSearch, 'after' | 'before' | 'filters'>,
): Promise<Range> {
  const isTime = (bound: Bound | undefined): boolean => bound !== undefined && 'time' in bound
  const outside = (operator: string, bound: Bound | undefined): Where =>
    isTime(bound) ? allOf([{ chain: { _eq: context.chain } }, ...boundedBy(operator, bound)]) : anyOf([])
  const variables = { earlier: outside('_lt', after), later: outside('_gt', before) }
  const { earlier, later } = [after, before].some(isTime) ? await context.ask<Outside>(BLOCKS_OUTSIDE, variables) : {}
  const blockOf = (bound: Bound | undefined): number[] => (bound && 'block' in bound ? [bound.block] : [])
  const numbered = blocksNumbered(filters)
  return {
    first: Math.max((earlier?.[0]?.block_num ?? 0) + 1, ...blockOf(after), ...numbered.map(({ first }) => first)),
    last: Math.min((later?.[0]?.block_num ?? LAST_BLOCK) - 1, ...blockOf(before), ...numbered.map(({ last }) => last)),
  }
}

/** For each filter that is a list or a range of blocks, its lowest and its highest. */
const blocksNumbered = (filters: Filter[]): Range[] =>
  filters.flatMap(({ where }) => {
    if (!where.block_num) return []
    const blocks = Object.values(where.block_num).flat() as number[]
    return { first: Math.min(...blocks), last: Math.max(...blocks) }
  })
