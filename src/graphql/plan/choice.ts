// Which path is the cheapest differs from one partition to the next, and Postgres's statistics do not know: they take
// a value that was common long ago for one that is common now. So the indexes themselves are asked, a little at a time.

import { Ranges } from '../../runtime/ranges.js'
import { inGrowingGroups, type Window } from './layout.js'
import { forEachKey, type Key, type Path, type Scan } from './paths/index-path.js'
import { askEach, type Reader } from './reader.js'

/** A path with its keys in one partition. */
export interface Lookup {
  path: Path
  keys: Key[]
}

export interface Stop {
  window: Window
  lookups: Lookup[]
}

/**
 * The windows, in the order given, without those in which some path has no row. `mayJoin` says that no match lies
 * between them, so that a unique path can take those of a partition as one.
 */
export async function* stopsIn(reader: Reader, paths: Path[], windows: Window[], mayJoin = true): AsyncGenerator<Stop> {
  const isUnique = paths.some(({ kind }) => kind === 'unique')
  let rest = windows
  // Most searches end in their first window, where a look at the rows costs no more than asking whether there are any.
  if (paths.length === 0 || (!isUnique && paths.every(({ keys }) => keys))) {
    const lookups = combined(paths.map((path) => ({ path, keys: path.keys as Key[] })))
    for (const window of paths.length === 0 ? windows : windows.slice(0, 1)) yield { window, lookups }
    rest = paths.length === 0 ? [] : windows.slice(1)
  }
  const partitions = [...new Map(rest.map((window) => [window.partition, window])).values()]
  for (const group of inGrowingGroups(partitions, isUnique ? 16 : 1)) {
    const found = await askEach<Window, Key[][]>(reader, group, (statement, window) => {
      const lists = paths.map((path) => {
        const most = Number.isFinite(path.mostKeys) ? `LIMIT ${path.mostKeys + 1}` : ''
        const keys = path.presentKeys({ statement, window, descending: false })
        return `(SELECT coalesce(json_agg(key), '[]') FROM (${keys} ${most}) present (key))`
      })
      return `ARRAY[${lists.join()}]`
    })
    for (const [position, { partition }] of group.entries()) {
      const all = paths.map((path, index) => ({ path, keys: found[position]?.[index] ?? [] }))
      if (all.some(({ keys }) => keys.length === 0)) continue
      const lookups = combined(all.filter(({ path, keys }) => keys.length <= path.mostKeys))
      const own = rest.filter((window) => window.partition === partition)
      for (const window of isUnique && mayJoin ? [spanning(own)] : own) yield { window, lookups }
    }
  }
}

function combined(lookups: Lookup[]): Lookup[] {
  const names = lookups.find(({ path }) => path.isByName)?.keys
  return lookups.map(({ path, keys }) => ({ path: (names && path.forNames?.(names)) || path, keys }))
}

function spanning(windows: Window[]): Window {
  const { first = 0, last = 0 } = Ranges.of(windows)
  return { ...(windows[0] as Window), first, last }
}

/** How far a look-up gets from the window's start with so many rows: a block, or null if that takes it to the end. */
function reachOf({ path, keys }: Lookup, scan: Scan, rows: number): string {
  const { statement, descending } = scan
  const beyond = (entries: string, count: number): string =>
    `SELECT block_num FROM (${entries}) ${statement.alias()} OFFSET ${Math.ceil(count)} LIMIT 1`
  const each = (select: (key: string[]) => string): string => forEachKey(statement, path, keys, select)
  if (path.kind === 'unordered')
    return `(${beyond(
      each((key) => path.entries(scan, key)),
      rows,
    )})`
  const ends = each((key) => beyond(path.entries(scan, key), rows / keys.length))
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
  const [ends = []] = await askEach<Bid[], (number | null)[]>(reader, [bids], (statement) => {
    const [first, ...others] = bids.map(({ lookup, rows }) => reachOf(lookup, { statement, window, descending }, rows))
    // If the first gets to the end, the others need not be asked.
    return `(SELECT CASE WHEN reach IS NULL THEN '{NULL}' ELSE ARRAY[${['reach', ...others].join()}] END
      FROM (SELECT ${first} AS reach OFFSET 0) likeliest)`
  })
  let best: Choice | undefined
  for (const [index, { lookup }] of bids.entries()) {
    const end = ends[index] ?? null
    if (end === null) return { lookup, covered: window }
    if (lookup.path.kind === 'unordered') continue
    const edge = Math.min(Math.max(end, window.first), window.last)
    const covered = descending ? { ...window, first: edge } : { ...window, last: edge }
    if (!best || covered.last - covered.first > best.covered.last - best.covered.first) best = { lookup, covered }
  }
  return best
}
