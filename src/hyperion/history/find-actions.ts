import { pinnedValues } from '../../graphql/sql/dependencies.js'
import type { Range } from '../../runtime/ranges.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Context } from '../api/context.js'
import type { Bound } from '../api/parameters.js'
import { NO_BLOCKS, type Stored, type StoredEntry } from '../api/stored.js'
import { ACTION_FIELDS, type ActionRow } from './action.js'
import { blocksAsked, blocksOfPage, type Search } from './searched-blocks.js'
import { countLimit, type Total, totalOf } from './total.js'
import { type ActionName, allOf, anyOf, named, type Where } from './where.js'

export interface ActionSearch extends Search {
  account?: string | undefined
  /** Any of these. */
  names?: ActionName[] | undefined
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
  const entries = requireStored(stored, search, NO_BLOCKS)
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
  if (rows.length > 0 && stored.gaps.length === 0) return { rows, total, lib }

  const asked = await blocksAsked(context, search)
  // During a backfill, a page that is full before it reaches the gap is exact. Only the total is still to grow.
  requireStored(stored, search, blocksOfPage(asked, rows, search))
  if (rows.length === 0) stored.requireSomeOf(asked, entries, 'actions')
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

/**
 * Every name that is asked for must be stored. An entry with `accounts` must have all those of one of the filters.
 * Returns the entries that store the matches.
 */
function requireStored(
  stored: Stored,
  { account, names = [{}], filters = [] }: ActionSearch,
  blocks: Range,
): StoredEntry[] {
  const entries = new Set<StoredEntry>()
  const lists = [account ? [account] : undefined, ...filters.map(({ accounts }) => accounts)].filter(Boolean)
  for (const name of names) {
    const where = { _and: [named(name), ...filters.map(({ where }) => where)] }
    const valuesOf = (column: string): (string | undefined)[] => [...(pinnedValues(where, column) ?? [undefined])]
    const actions = valuesOf('action')
    for (const wanted of valuesOf('contract').flatMap((contract) => actions.map((action) => ({ contract, action })))) {
      const refusals = (lists.length > 0 ? lists : [undefined]).map((accounts) =>
        refusalOf(() => {
          for (const account of accounts ?? [undefined])
            for (const entry of stored.requireActions({ ...wanted, account, blocks })) entries.add(entry)
        }),
      )
      if (refusals.every(Boolean)) throw refusals[0]
    }
  }
  return [...entries]
}
