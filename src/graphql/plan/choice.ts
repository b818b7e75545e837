// Which path is the cheapest differs from one partition to the next, and Postgres's statistics do not know: they take
// a value that was common long ago for one that is common now. So the indexes themselves are asked, a little at a time.

import type { Window } from './layout.js'
import { forEachKey, type Scan } from './paths/path.js'
import { askEach, type Reader } from './reader.js'
import type { Lookup } from './stops.js'

/** How far a look-up gets from the window's start with so many rows: a block, or null if that takes it to the end. */
function reachOf({ path, keys }: Lookup, scan: Scan, rows: number): string {
  const { statement, descending } = scan
  const beyond = (entries: string, count: number): string =>
    `SELECT block_num FROM (${entries}) ${statement.alias()} OFFSET ${Math.ceil(count)} LIMIT 1`
  const each = (select: (key: string[]) => string): string => forEachKey(statement, path, keys, select)
  const entries = (key: string[]): string => path.entries(scan, key)
  if (path.kind === 'unordered') return `(${beyond(each(entries), rows)})`
  const ends = each((key) => beyond(entries(key), rows / keys.length))
  return `(SELECT ${descending ? 'max' : 'min'}(block_num) FROM (${ends}) ${statement.alias()})`
}

export interface Bid {
  lookup: Lookup
  /** How many rows it may read. */
  rows: number
}

export interface Choice {
  lookup: Lookup
  covered: Window
}

/** The look-up that covers the most of the window with its rows. Undefined if all are unordered, and none fits. */
export async function furthest(
  reader: Reader,
  window: Window,
  descending: boolean,
  bids: Bid[],
): Promise<Choice | undefined> {
  const [answers = []] = await askEach<Bid[], (number | null)[]>(reader, [bids], (statement) => {
    const [first, ...others] = bids.map(({ lookup, rows }) => reachOf(lookup, { statement, window, descending }, rows))
    // If the first gets to the end, the others need not be asked.
    return `(SELECT CASE WHEN reach IS NULL THEN '{NULL}' ELSE ARRAY[${['reach', ...others].join()}] END
      FROM (SELECT ${first} AS reach OFFSET 0) likeliest)`
  })
  let best: Choice | undefined
  for (const [index, { lookup }] of bids.entries()) {
    const ends = answers.flatMap((ends) => ends[index] ?? [])
    if (ends.length === 0) return { lookup, covered: window }
    if (lookup.path.kind === 'unordered') continue
    const end = descending ? Math.max(...ends) : Math.min(...ends)
    const edge = Math.min(Math.max(end, window.first), window.last)
    const covered = descending ? { ...window, first: edge } : { ...window, last: edge }
    if (!best || covered.last - covered.first > best.covered.last - best.covered.first) best = { lookup, covered }
  }
  return best
}
