import { Ranges } from '../../runtime/ranges.js'
import { nameColumnOf, readNames } from './names.js'
import type { Search } from './search.js'
import { test } from './terms.js'
import { type Found, findFirst } from './walk.js'

/** Each group costs a walk of its own. */
const MOST_GROUPS = 100

/** A row in each of the first `count` blocks that have a match, in each chain. Undefined if those are too many. */
export async function firstBlocks(search: Search, count: number, descending: boolean): Promise<Found[] | undefined> {
  if (count > MOST_GROUPS) return undefined
  const found: Found[] = []
  const left = new Map(search.layout.chains.map(({ chain }) => [chain, Ranges.span(0)]))
  for (let step = 0; step < count && left.size > 0; step++) {
    const next = await findFirst(search, { count: 1, descending, within: (chain) => left.get(chain) ?? Ranges.NONE })
    found.push(...next)
    for (const chain of [...left.keys()]) {
      const { first, last } = Ranges.ofBlocks(next.filter((one) => one.chain === chain).map(({ block }) => block))
      if (first === undefined || last === undefined) left.delete(chain)
      else left.set(chain, descending ? Ranges.span(0, last - 1) : Ranges.span(first + 1))
    }
  }
  return found
}

/** The first match of each name of an action or a table. Undefined if the names are not known, or too many. */
export async function firstOfEachName(search: Search, descending: boolean): Promise<Found[] | undefined> {
  const { relation, terms, layout } = search
  const names = new Map<string, string[]>()
  for (const { chain, hasNamesListed } of layout.chains) {
    const stored = hasNamesListed && (await readNames(search, chain, { relation, terms }))
    if (!stored) return undefined
    for (const { key } of stored) names.set(JSON.stringify(key), key)
  }
  if (names.size > MOST_GROUPS) return undefined
  const found: Found[] = []
  for (const [contract, name] of names.values()) {
    const own = [test('contract', '_eq', contract), test(nameColumnOf(relation), '_eq', name)]
    const where = { _and: [search.where ?? {}, ...own.map(({ name, value }) => ({ [name]: { _eq: value } }))] }
    const first = await findFirst({ ...search, where, terms: [...own, ...terms] }, { count: 1, descending })
    found.push(...first.map(({ lookup: _, ...rest }) => rest))
  }
  return found
}
