import { Ranges } from '../../runtime/ranges.js'
import { inGrowingGroups, type Window } from './layout.js'
import { readNames, type StoredName } from './names.js'
import { FEW_ROWS, type Key, type Path, type Scan } from './paths/path.js'
import { askEach, type Reader } from './reader.js'

/** A path with its keys in one partition. */
export interface Lookup {
  path: Path
  keys: Key[]
  /** Whether they are known to have hardly any rows there. */
  hasFewRows?: boolean
}

/** A window that may have a match, and the ways to look there. */
export interface Stop {
  window: Window
  lookups: Lookup[]
}

/** What is known of a path's keys in a partition before its index is asked. */
interface Known {
  path: Path
  names: Key[] | undefined
}

/**
 * A chain's windows, in the order given, without those in which some path has no row. `mayJoin` says that no match
 * lies between them, so that a unique path can take those of a partition as one.
 */
export async function* stopsIn(reader: Reader, paths: Path[], windows: Window[], mayJoin = true): AsyncGenerator<Stop> {
  if (paths.some(({ keys }) => keys?.length === 0)) return
  const isUnique = paths.some(({ kind }) => kind === 'unique')
  // Most searches end in their first window, where a look at the rows costs no more than asking whether there are any.
  const unasked = paths.length === 0 ? windows.length : Number(!isUnique && paths.every(({ keys }) => keys))
  for (const window of windows.slice(0, unasked))
    yield { window, lookups: usable(paths.map((path) => ({ path, keys: path.keys as Key[] }))) }

  const rest = windows.slice(unasked)
  const partitions = [...new Map(rest.map((window) => [window.partition, window])).values()]
  for (const group of inGrowingGroups(await withNames(reader, paths, partitions), isUnique ? 16 : 1)) {
    for (const { window: visited, lookups } of await keysIn(reader, paths, group)) {
      const own = rest.filter(({ partition }) => partition === visited.partition)
      for (const window of isUnique && mayJoin ? [spanning(own)] : own) yield { window, lookups: usable(lookups) }
    }
  }
}

/** The partitions that have a name for each path that goes by names. */
async function withNames(
  reader: Reader,
  paths: Path[],
  partitions: Window[],
): Promise<{ window: Window; known: Known[] }[]> {
  const [first] = partitions
  const stored = new Map<Path, StoredName[] | undefined>()
  for (const path of paths)
    if (path.names && first?.hasNamesListed) stored.set(path, await readNames(reader, first.chain, path.names))
  return partitions.flatMap((window) => {
    const known = paths.flatMap((path) => {
      const names = stored.get(path)?.flatMap(({ key, blocks }) => (blocks.has(window.partition.first) ? [key] : []))
      return names || !path.needsNames ? { path, names } : []
    })
    return known.some(({ names }) => names?.length === 0) ? [] : { window, known }
  })
}

/** The partitions in which every path has keys, with those. A partition that one path rules out is asked no more. */
async function keysIn(reader: Reader, paths: Path[], group: { window: Window; known: Known[] }[]): Promise<Stop[]> {
  const isOpen = ({ path, names }: Known): boolean => !names || path.types.length > 2
  const asked = new Map<Known, Key[]>()
  const withFewRows = new Set<Known>()
  const keysOf = (one: Known): Key[] | undefined => (isOpen(one) ? asked.get(one) : one.names)
  let left = group
  for (const path of rarestFirst(paths, (path) => path)) {
    const open = left.flatMap(({ window, known }) =>
      known.filter((one) => one.path === path && isOpen(one)).map((one) => ({ window, one })),
    )
    const answers = await askEach<(typeof open)[number], Key[]>(reader, open, (statement, { window, one }) => {
      const scan: Scan = { statement, window: { ...window, ...window.partition }, descending: false }
      const most = Number.isFinite(path.mostKeys) ? `LIMIT ${path.mostKeys + 1}` : ''
      return `(SELECT coalesce(json_agg(key), '[]') FROM (${path.presentKeys(scan, one.names)} ${most}) present (key))`
    })
    for (const [index, { one }] of open.entries()) {
      const keys = answers[index]?.flat() ?? []
      asked.set(one, [...new Map(keys.map((key) => [JSON.stringify(key), key])).values()])
      if (path.countsRows && keys.length <= FEW_ROWS) withFewRows.add(one)
    }
    left = left.filter(({ known }) => known.every((one) => keysOf(one)?.length !== 0))
  }
  return left.map(({ window, known }) => ({
    window,
    lookups: known.map((one) => ({ path: one.path, keys: keysOf(one) ?? [], hasFewRows: withFewRows.has(one) })),
  }))
}

/** A value of the data, or a label, is likely to have fewer rows than an account or a name. */
export function rarestFirst<Item>(items: Item[], pathOf: (item: Item) => Path): Item[] {
  const rank = ({ kind, keys }: Path): number => Number(!(kind === 'unordered' && keys))
  return items.toSorted((a, b) => rank(pathOf(a)) - rank(pathOf(b)))
}

/** Leaves out the paths with too many keys, and tells the others of the names. */
function usable(all: Lookup[]): Lookup[] {
  const names = all.find(({ path, keys }) => path.isByName && keys.length <= path.mostKeys)?.keys
  return all
    .filter(({ path, keys }) => keys.length <= path.mostKeys)
    .map(({ path, ...rest }) => ({ path: (names && path.forNames?.(names)) || path, ...rest }))
}

function spanning(windows: Window[]): Window {
  const { first = 0, last = 0 } = Ranges.of(windows)
  return { ...(windows[0] as Window), first, last }
}
