import { Ranges } from '../../runtime/ranges.js'
import type { Progress } from '../../store/progress/progress.js'
import { actionOf, type Entry, tableOf } from '../../whitelist/manifest.js'
import { fits } from '../../whitelist/matcher.js'
import type { Wanted } from './declarations.js'

/** What a chain has for a plugin. */
export interface StoredHistory {
  progress: Progress
  entries: Entry[]
  wanted: Wanted
}

/** Block 1 has nothing in it. */
const GENESIS = 2

const overlap = (one: string, other: string): boolean => fits(one, other) || fits(other, one)

const kindsOf = (wanted: Wanted) => [
  { kind: 'action', names: wanted.actions, of: (entry: Entry) => entry.actions.map((one) => actionOf(one).action) },
  { kind: 'table', names: wanted.table_deltas, of: (entry: Entry) => entry.tables.map((one) => tableOf(one).table) },
]

/** The lowest start_block of the wanted contracts. It is 0 if one of them has none, and so starts at the floor. */
function wantedStart({ entries, wanted }: StoredHistory): number {
  const names = [...wanted.actions, ...wanted.table_deltas]
  const theirs = entries.filter((entry) => names.some(([contract]) => overlap(entry.contract, contract)))
  return theirs.length === 0 ? 0 : Math.min(...theirs.map(({ startBlock }) => startBlock))
}

/** The first block that is stored, or will be, for all that is wanted. */
export function firstStored(history: StoredHistory): number {
  const { floor, floor_is_set, retained_floor } = history.progress
  const start = (!floor_is_set && wantedStart(history)) || Number.POSITIVE_INFINITY
  return Math.max(Math.min(floor ?? 1, start), retained_floor)
}

/** What tables lack for being made from the block on, in a sentence if anything. */
export function lacksBefore(history: StoredHistory, first: number): string[] {
  if (first <= Math.max(wantedStart(history), GENESIS)) return []
  const reason = first <= history.progress.retained_floor ? 'pruned' : 'not indexed'
  return [`the blocks before ${first} are ${first > firstStored(history) ? 'left out by fromBlock' : reason}`]
}

/** The same for blocks that are stored without their actions. */
export function lacksActions(wanted: Wanted, blocks = Ranges.NONE): string[] {
  if (wanted.actions.length === 0) return []
  return blocks.within(GENESIS).parts.map(({ first }) => `block ${first} came from a restored node without its actions`)
}

/** What is wanted and no entry of the whitelist has, in sentences. */
export function unlisted({ entries, wanted }: Omit<StoredHistory, 'progress'>): string[] {
  const sentences = kindsOf(wanted).flatMap(({ kind, names, of }) =>
    names.flatMap(([contract, name]) => {
      const theirs = entries.filter((entry) => overlap(entry.contract, contract))
      if (theirs.length === 0 && contract !== '*') return `${contract} was not whitelisted`
      const isListed = name === '*' || theirs.flatMap(of).some((listed) => fits(listed, name))
      return isListed ? [] : `the ${kind} ${name} of ${contract} was not whitelisted`
    }),
  )
  return [...new Set(sentences)]
}

/** The wanted actions and tables of the whitelist that no key in `known` covers. A key is like 'action token issue'. */
export function whitelistedAnew(
  { entries, wanted }: Omit<StoredHistory, 'progress'>,
  known: string[],
): { key: string; contract: string; startBlock: number }[] {
  const keys = new Set(known)
  return entries.flatMap((entry) =>
    kindsOf(wanted).flatMap(({ kind, names, of }) => {
      const { contract, startBlock } = entry
      const isKnown = (name: string): boolean =>
        [contract, '*'].some((one) => keys.has(`${kind} ${one} ${name}`) || keys.has(`${kind} ${one} *`))
      return of(entry)
        .filter((name) => !isKnown(name) && names.some((want) => overlap(want[0], contract) && overlap(want[1], name)))
        .map((name) => ({ key: `${kind} ${contract} ${name}`, contract, startBlock }))
    }),
  )
}
