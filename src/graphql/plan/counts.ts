// Two kinds of count need not read every action that matches. One with a limit stops there. And the account index
// knows how many actions an account has in each block, with no look at them.

import { Ranges } from '../../runtime/ranges.js'
import type { Arguments } from '../arguments.js'
import { TYPES } from '../model/column-types.js'
import { given } from '../sql/conditions.js'
import { inGrowingGroups, type Window } from './layout.js'
import { accountIndex } from './paths/account-path.js'
import { askEach } from './reader.js'
import { type Search, windowsOf } from './search.js'
import { pinned } from './terms.js'
import { countUpTo, MOST_FOUND } from './walk.js'

/** The number of actions that match, up to `most`. Undefined if the field's own statement does as well. */
export async function countOf(search: Search, most = Number.POSITIVE_INFINITY): Promise<number | undefined> {
  const count =
    (await countOfAccounts(search, most)) ?? (most <= MOST_FOUND ? await countUpTo(search, most) : undefined)
  return count && Math.min(count, most)
}

async function countOfAccounts(search: Search, most: number): Promise<number | undefined> {
  const accounts = pinned(search.terms, 'account') as string[] | undefined
  const columns = search.relation.only ? undefined : conditionsOn(search.where)
  if (!accounts || columns?.filter((name) => name === 'account').length !== 1) return undefined
  // An action that concerns two of the accounts counts once, so their count cannot stop early.
  if (accounts.length > 1 && most <= MOST_FOUND) return undefined
  if (columns.includes('timestamp') && search.layout.chains.some(({ lacksBlockRows }) => lacksBlockRows))
    return undefined
  const isOfEveryList = (chain: string): boolean =>
    search.terms.every(
      (term) => term.kind !== 'test' || term.name !== 'chain' || pinned([term], 'chain')?.includes(chain),
    )
  let windows = (await windowsOf(search)).flat().filter(({ chain }) => isOfEveryList(chain))
  let count = 0
  if (columns.includes('timestamp') || columns.includes('global_sequence')) {
    // Such a range can end within a block. So in its first and last, the actions themselves are counted.
    const all = windows
    const endsOf = (chain: string): Ranges => {
      const { first, last } = Ranges.of(all.filter((window) => window.chain === chain))
      return Ranges.ofBlocks([first ?? [], last ?? []].flat())
    }
    count = await countUpTo(search, MOST_FOUND, endsOf)
    if (count >= MOST_FOUND) return undefined
    const ends = new Map([...new Set(all.map(({ chain }) => chain))].map((chain) => [chain, endsOf(chain)]))
    windows = all.flatMap((window) => {
      const isEnd = (block: number): number => Number(ends.get(window.chain)?.has(block))
      const inner = { ...window, first: window.first + isEnd(window.first), last: window.last - isEnd(window.last) }
      return inner.first <= inner.last ? [inner] : []
    })
  }
  const groups = Number.isFinite(most) ? inGrowingGroups(windows.toReversed(), 2) : [windows]
  for (const group of groups) {
    if (count >= most) break
    count += await countInIndex(search, accounts, group, most - count)
  }
  return count
}

async function countInIndex(search: Search, accounts: string[], windows: Window[], most: number): Promise<number> {
  if (windows.length === 0) return 0
  const [counts = []] = await askEach<Window[], number>(search, [windows], (statement) => {
    if (accounts.length === 1 && Number.isFinite(most)) {
      const key = [`(SELECT ${statement.value(TYPES.text, accounts[0])})`]
      const each = windows.map((window) =>
        accountIndex(accounts).rows({ statement, window, descending: true }, key, 'sequences'),
      )
      return `(SELECT count(*) FROM (
        SELECT unnest(sequences) FROM ((${each.join(') UNION ALL (')})) blocks LIMIT ${most}) actions)`
    }
    const within = [...new Set(windows.map(({ chain }) => chain))].map((chain) =>
      statement.inBlocks('', chain, Ranges.of(windows.filter((window) => window.chain === chain)).parts),
    )
    const from = `FROM internal.account_blocks
      WHERE account = ANY (${statement.list(TYPES.text, accounts)}) AND (${within.join(' OR ')})`
    return accounts.length > 1
      ? `(SELECT count(*) FROM (SELECT DISTINCT chain, unnest(sequences) ${from}) actions)`
      : `(SELECT coalesce(sum(cardinality(sequences)), 0) ${from})`
  })
  return counts.reduce((sum, count) => sum + count, 0)
}

const RANGE = /^_[lg]te?$/
const EXACT_OPERATORS: Record<string, RegExp> = {
  account: /^_(eq|in)$/,
  chain: /^_(eq|in)$/,
  block_num: /^_(eq|in|[lg]te?)$/,
  timestamp: RANGE,
  global_sequence: RANGE,
}

/** The column of each condition. Undefined if there is one that the windows do not stand for, but for their ends. */
function conditionsOn(where: unknown): string[] | undefined {
  const all = given(where).flatMap(([name, value]): (string | undefined)[] =>
    name === '_and'
      ? (value as unknown[]).flatMap((one) => conditionsOn(one) ?? [undefined])
      : Object.keys(value as Arguments).map((operator) => (EXACT_OPERATORS[name]?.test(operator) ? name : undefined)),
  )
  const hasOthers = given(where).some(([name]) => name !== '_and' && !Object.hasOwn(EXACT_OPERATORS, name))
  return hasOthers || all.includes(undefined) ? undefined : (all as string[])
}
