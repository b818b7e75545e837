import { Ranges } from '../../runtime/ranges.js'
import type { Arguments } from '../arguments.js'
import { TYPES } from '../model/column-types.js'
import { given } from '../sql/conditions.js'
import type { Narrowed } from '../sql/rows.js'
import { type Search, windowsOf } from './search.js'
import { pinned } from './terms.js'

/** The number of an account's actions, which the account index knows with no look at them. Undefined if it cannot. */
export async function countOfAccount(search: Search): Promise<Narrowed | undefined> {
  const accounts = pinned(search.terms, 'account')
  const names = search.relation.only ? undefined : conditionsOn(search.where)
  if (!accounts || names?.filter((name) => name === 'account').length !== 1) return undefined
  const chains = (await windowsOf(search)).flatMap((windows) => (windows[0] ? [windows] : []))
  const isOfEveryList = (chain: string): boolean =>
    search.terms.every(
      (term) => term.kind !== 'test' || term.name !== 'chain' || pinned([term], 'chain')?.includes(chain),
    )
  const asked = chains.filter(([window]) => isOfEveryList(window?.chain ?? ''))
  return {
    blocks: Ranges.NONE,
    count(statement) {
      const list = statement.list(TYPES.text, accounts)
      const within = asked.map((windows) => statement.inBlocks('', windows[0]?.chain ?? '', Ranges.of(windows).parts))
      const from = `FROM internal.account_blocks WHERE account = ANY (${list}) AND (${within.join(' OR ') || 'false'})`
      // An action that concerns two of the accounts counts once.
      return accounts.length > 1
        ? `(SELECT count(*) FROM (SELECT DISTINCT chain, unnest(sequences) ${from}) actions)`
        : `(SELECT coalesce(sum(cardinality(sequences)), 0) ${from})`
    },
  }
}

const EXACT_OPERATORS: Record<string, RegExp> = {
  account: /^_(eq|in)$/,
  chain: /^_(eq|in)$/,
  block_num: /^_(eq|in|[lg]te?)$/,
}

/** The column of each condition. Undefined if there is one that the windows do not stand for exactly. */
function conditionsOn(where: unknown): string[] | undefined {
  const all = given(where).flatMap(([name, value]): (string | undefined)[] =>
    name === '_and'
      ? (value as unknown[]).flatMap((one) => conditionsOn(one) ?? [undefined])
      : Object.keys(value as Arguments).map((operator) => (EXACT_OPERATORS[name]?.test(operator) ? name : undefined)),
  )
  const hasOthers = given(where).some(([name]) => name !== '_and' && !Object.hasOwn(EXACT_OPERATORS, name))
  return hasOthers || all.includes(undefined) ? undefined : (all as string[])
}
