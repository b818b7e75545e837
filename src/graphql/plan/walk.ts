import { Ranges } from '../../runtime/ranges.js'
import { readHistory } from '../../store/shards/on-shards.js'
import { type Relation, sourceOf } from '../model/model.js'
import { rowsWhere } from '../sql/conditions.js'
import { Cargo, identityOf } from '../sql/shards/carried.js'
import type { Statement } from '../sql/statement.js'
import { mayBound } from './bounds.js'
import { type Bid, type Choice, furthest } from './choice.js'
import { areScattered, inGrowingGroups, type Window } from './layout.js'
import { forEachKey } from './paths/path.js'
import { everyRow } from './paths/paths.js'
import { type Search, usablePaths, windowsOf } from './search.js'
import { type Lookup, type Stop, stopsIn } from './stops.js'

export interface Wanted {
  count: number
  descending: boolean
  /** The only blocks of a chain to look at. */
  within?: (chain: string) => Ranges
}

/** Where a matching row lies. */
export interface Found {
  chain: string
  block: number
  /** Set for an action. */
  sequence: string | undefined
  window: Window
  /** The look-up that led to it, if that leads to all matches in its partition. */
  lookup?: Lookup | undefined
}

/** The pages that each path may read in the first round. Each further round allows four times as many. */
const FIRST_PAGES = 32
/** A long list begins with more, up to this many rows. */
const MOST_FIRST_ROWS = 1000
/** An unordered path that fits is the end of the partition, so it is allowed more. */
const UNORDERED_FAVOUR = 8
const MOST_BRANCHES = 16
const MOST_WINDOWS_A_STATEMENT = 512
/** What is found is kept in memory, so no walk is asked for more. */
export const MOST_FOUND = 200_000

/**
 * Finds the first `count` matching rows of each chain, in the order of execution or its reverse. There may be more in
 * the result, in no order. Only actions have an order within a block, so of other rows it tells just the blocks.
 */
export async function findFirst(search: Search, wanted: Wanted): Promise<Found[]> {
  const found: Found[][] = []
  const branches = wanted.count > 0 ? branchesOf(search) : []
  for (const branch of branches)
    for (const windows of await windowsOf(branch, wanted.within))
      found.push(await new Walk(branch, wanted).through(wanted.descending ? windows.toReversed() : windows))
  return branches.length > 1 ? found.flat().map(({ lookup: _, ...rest }) => rest) : found.flat()
}

/** How many actions match, or at least `most` if there are more. `most` must not be over MOST_FOUND. */
export async function countUpTo(search: Search, most: number, within?: Wanted['within']): Promise<number> {
  const wanted = { count: most, descending: true, ...(within && { within }) }
  // A row that is in two branches counts once, so there each must be known.
  if (branchesOf(search).length > 1)
    return new Set((await findFirst(search, wanted)).map(({ chain, sequence }) => `${chain} ${sequence}`)).size
  const [only = search] = branchesOf(search)
  let count = 0
  for (const windows of await windowsOf(only, within)) {
    if (count >= most) break
    const walk = new Walk(only, { ...wanted, count: most - count }, 'count')
    await walk.through(windows.toReversed())
    count += walk.passed
  }
  return count
}

/** The first rows of an `_or` are among the first of its branches, each of which can have an index of its own. */
function branchesOf(search: Search): Search[] {
  for (const term of search.terms) {
    if (term.kind !== 'choice' || term.branches.length > MOST_BRANCHES) continue
    const hasPath = term.branches.map(({ terms }) => usablePaths({ ...search, terms }).length > 0)
    if (!hasPath.includes(true) || !term.branches.every(({ terms }, index) => hasPath[index] || mayBound(terms)))
      continue
    const others = search.terms.filter((other) => other !== term)
    return term.branches.map(({ where, terms }) => ({
      ...search,
      where: { _and: [search.where ?? {}, where] },
      terms: [...others, ...terms],
    }))
  }
  return [search]
}

/** One chain's part of a search. */
class Walk {
  /** How many matches it has met. */
  passed = 0
  private readonly found: Found[] = []
  private readonly everyRow: Lookup
  /** Whether matches are so rare that an unordered path is worth asking. */
  private isSparse: boolean

  constructor(
    private readonly search: Search,
    private readonly wanted: Wanted,
    private readonly keeps: 'rows' | 'count' = 'rows',
  ) {
    // A row costs a look-up of its own, if the filter goes through a relationship that has a path.
    this.isSparse = usablePaths(search).some(({ isRelated }) => isRelated)
    this.everyRow = { path: { ...everyRow(search.relation), ...(this.isSparse && { rowsAPage: 1 }) }, keys: [[]] }
  }

  private get missing(): number {
    return this.wanted.count - this.passed
  }

  async through(windows: Window[]): Promise<Found[]> {
    const paths = usablePaths(this.search)
    if (areScattered(windows) && !paths.some(({ kind }) => kind === 'unique')) {
      for (const group of inGrowingGroups(windows, 1, MOST_WINDOWS_A_STATEMENT))
        if (this.missing > 0) await this.readTogether(group)
      return this.found
    }
    for await (const stop of stopsIn(this.search, paths, windows, !this.wanted.within)) {
      await this.cross(stop)
      if (this.missing <= 0) break
    }
    return this.found
  }

  /** In each round, the path that gets furthest on an equal budget reads that far. So none can waste much. */
  private async cross({ window, lookups }: Stop): Promise<void> {
    const { descending } = this.wanted
    const short = lookups.find(({ hasFewRows }) => hasFewRows)
    if (short) {
      this.isSparse = true
      return this.read(short, window)
    }
    const isEnough = lookups.some(({ path }) => path.kind === 'ordered' || path.kind === 'unique')
    const rivals = isEnough ? lookups : [...lookups, this.everyRow]
    if (rivals.length === 1) return this.read(rivals[0] as Lookup, window)
    const unordered = rivals.filter(({ path }) => path.kind === 'unordered')
    const ordered = rivals.filter((one) => !unordered.includes(one))
    let left = window
    for (let pages = FIRST_PAGES; left.first <= left.last && this.missing > 0; pages *= 4) {
      const bids = (this.isSparse ? [...unordered, ...ordered] : ordered).map((lookup) => this.bid(lookup, pages))
      const { lookup, covered } = (await furthest(this.search, left, descending, bids)) as Choice
      const before = this.passed
      await this.read(lookup, covered)
      this.isSparse = lookup.path.kind === 'unordered' || 5 * (this.passed - before) < this.missing
      left = descending ? { ...left, last: covered.first - 1 } : { ...left, first: covered.last + 1 }
    }
  }

  private bid(lookup: Lookup, pages: number): Bid {
    const { kind, rowsAPage = 1 } = lookup.path
    const rows = Math.max(pages * rowsAPage, Math.min(this.missing, MOST_FIRST_ROWS))
    return { lookup, rows: kind === 'unordered' ? UNORDERED_FAVOUR * rows : rows }
  }

  private read(lookup: Lookup, window: Window): Promise<void> {
    const { relation, where } = this.search
    const reading = { window, descending: this.wanted.descending, most: this.missing, identity: identityList(relation) }
    return this.keepFirst([window], (statement) => matchesOf(statement, relation, where, lookup, reading), lookup)
  }

  /** By the index of blocks. */
  private readTogether(windows: Window[]): Promise<void> {
    const { relation, where } = this.search
    return this.keepFirst(windows, (statement) => {
      const row = statement.alias()
      return `SELECT ${identityList(relation)} FROM ${sourceOf(relation)} ${row}
        WHERE ${statement.inBlocks(`${row}.`, windows[0]?.chain ?? '', windows)}
          AND ${rowsWhere(statement, relation, row, where)} OFFSET 0`
    })
  }

  /** Keeps as many as are missing of the rows of a SELECT, which lie in the windows. */
  private async keepFirst(windows: Window[], select: (statement: Statement) => string, lookup?: Lookup): Promise<void> {
    const { query, newStatement, relation } = this.search
    const statement = newStatement()
    const blocks = Ranges.of(windows)
    statement.blocks = blocks
    if (this.keeps === 'count') {
      // Any rows will do, so unless one can come twice, the reading stops as soon as there are enough.
      const mayRepeat = lookup && lookup.keys.length > 1 && !lookup.path.isByName
      const rows = `SELECT ${mayRepeat ? 'DISTINCT' : ''} * FROM (${select(statement)}) found LIMIT ${this.missing}`
      const counts = await readHistory<{ count: number }>(query, {
        select: `SELECT count(*)::integer FROM (${rows}) counted`,
        values: statement.values,
        columns: 'count integer',
        blocks,
      })
      for (const { count } of counts) this.passed += count
      return
    }
    const first = `ORDER BY ${relation.order[0]} ${this.wanted.descending ? 'DESC' : 'ASC'} LIMIT ${this.missing}`
    const found = await readHistory<{ block_num: number; global_sequence?: string }>(query, {
      select: `SELECT DISTINCT * FROM (${select(statement)}) found ${first}`,
      values: statement.values,
      columns: Cargo.of(relation, 'found', identityOf(relation)).columns,
      blocks,
      merge: first,
    })
    this.passed += found.length
    for (const { block_num: block, global_sequence: sequence } of found) {
      const window = windows.find(({ first, last }) => first <= block && block <= last) as Window
      this.found.push({ chain: window.chain, block, sequence, window, lookup })
    }
  }
}

const identityList = (relation: Relation): string =>
  identityOf(relation)
    .map((name) => `"${name}"`)
    .join()

interface Reading {
  window: Window
  descending: boolean
  /** The columns to give. */
  identity: string
  /** For each key of a path that has an order. */
  most?: number
}

/** A SELECT of the rows of a window that a look-up leads to, and that match. A row may come once for each key. */
export function matchesOf(
  statement: Statement,
  relation: Relation,
  where: unknown,
  { path, keys }: Lookup,
  { window, descending, identity, most }: Reading,
): string {
  const row = statement.alias()
  const limit = most !== undefined && path.kind === 'ordered' ? `LIMIT ${most}` : ''
  // Without IS TRUE, Postgres could turn an EXISTS into a join, which need not keep the order of the rows.
  return forEachKey(
    statement,
    path,
    keys,
    (key) => `SELECT ${identity} FROM (${path.rows({ statement, window, descending }, key)}) ${row}
      WHERE ${statement.inBlocks(`${row}.`, window.chain, [window])}
        AND (${rowsWhere(statement, relation, row, where)}) IS TRUE ${limit}`,
  )
}
