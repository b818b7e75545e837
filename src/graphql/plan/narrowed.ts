import { type Range, Ranges } from '../../runtime/ranges.js'
import { sourceOf } from '../model/model.js'
import { rowsWhere } from '../sql/conditions.js'
import type { Narrowed } from '../sql/rows.js'
import type { Statement } from '../sql/statement.js'
import { mayBound } from './bounds.js'
import { furthest } from './choice.js'
import { areScattered, inWholePartition, type Window } from './layout.js'
import { type Search, usablePaths, windowsOf } from './search.js'
import { type Lookup, rarestFirst, type Stop, stopsIn } from './stops.js'
import { type Found, matchesOf } from './walk.js'

const FIRST_ROWS = 256
const MOST_NAMED_BLOCKS = 50

/** Things of one partition. */
function byPartition<Item>(items: Item[], windowOf: (item: Item) => Window): { window: Window; items: Item[] }[] {
  const groups = new Map<Range, { window: Window; items: Item[] }>()
  for (const item of items) {
    const window = windowOf(item)
    const group = groups.get(window.partition) ?? { window, items: [] }
    groups.set(window.partition, group)
    group.items.push(item)
  }
  return [...groups.values()]
}

/** The union of some SELECTs of the relation's rows. `select` is given the SQL of `where` for the alias `row`. */
function union<Piece>(
  { relation, where }: Search,
  windows: Window[],
  pieces: Piece[],
  select: (statement: Statement, piece: Piece, row: string, filter: () => string) => string,
): Narrowed {
  return {
    blocks: Ranges.of(windows.map(({ partition }) => partition)),
    rows(statement) {
      const row = statement.alias()
      let condition: string | undefined
      const filter = (): string => {
        condition ??= rowsWhere(statement, relation, row, where)
        return condition
      }
      const selects = pieces.map((piece) => `(${select(statement, piece, row, filter)})`)
      // With nothing to read, a bad value in `where` is an error all the same.
      return selects.join(' UNION ALL ') || `SELECT * FROM ${sourceOf(relation)} ${row} WHERE false AND ${filter()}`
    },
  }
}

/**
 * What a walk has found: just its rows, or all matches in their blocks. OFFSET 0 keeps Postgres from looking for them
 * along the index of the field's order.
 */
export function foundRows(search: Search, found: Found[], extent: 'rows' | 'blocks'): Narrowed {
  const groups = byPartition(found, ({ window }) => window)
  const windows = groups.map(({ window }) => window)
  const byBlocks = extent === 'blocks' || search.relation.table !== 'actions'
  const narrowed = union(search, windows, groups, (statement, { window, items }, row, filter) => {
    const from = `SELECT * FROM ${sourceOf(search.relation)} ${row}`
    if (byBlocks) {
      const { parts, first = 0, last = 0 } = Ranges.ofBlocks(items.map(({ block }) => block))
      const lookup = items.find(({ lookup }) => lookup?.path.isRelated)?.lookup
      // To test each row of the blocks would take a look-up for each.
      if (lookup) return allThrough(search, statement, lookup, { ...window, first, last })
      return `${from} WHERE ${statement.inBlocks(`${row}.`, window.chain, parts)} AND (${filter()}) IS TRUE OFFSET 0`
    }
    const sequences = statement.texts('bigint', [...new Set(items.map(({ sequence }) => sequence as string))])
    return `${from} WHERE ${inWholePartition(statement, `${row}.`, window.chain, window.partition)}
      AND ${row}.global_sequence = ANY (${sequences}) OFFSET 0`
  })
  // To plan a join within a whole partition, Postgres looks up the ends of its indexes. For named blocks it need not.
  const blocks = Ranges.ofBlocks(found.map(({ block }) => block))
  return byBlocks || blocks.parts.length > MOST_NAMED_BLOCKS ? narrowed : { ...narrowed, blocks }
}

/** Every match, for a field that needs them all. */
export async function allMatches(search: Search): Promise<Narrowed | undefined> {
  const paths = usablePaths(search)
  if (paths.every(({ isPlain, kind }) => isPlain && kind !== 'unique'))
    return mayBound(search.terms) ? withinBounds(search, await windowsOf(search)) : undefined
  const chains = await windowsOf(search)
  if (chains.some(areScattered) && !paths.some(({ kind }) => kind === 'unique')) return withinBounds(search, chains)
  const pieces: { window: Window; lookup: Lookup | undefined }[] = []
  for (const windows of chains)
    for await (const stop of stopsIn(search, paths, windows))
      pieces.push({ window: stop.window, lookup: await smallest(search, stop) })
  const windows = pieces.map(({ window }) => window)
  return union(search, windows, pieces, (statement, { window, lookup }, row, filter) => {
    if (!lookup)
      return `SELECT * FROM ${sourceOf(search.relation)} ${row}
        WHERE ${statement.inBlocks(`${row}.`, window.chain, [window])} AND ${filter()}`
    return allThrough(search, statement, lookup, window)
  })
}

function allThrough({ relation, where }: Search, statement: Statement, lookup: Lookup, window: Window): string {
  const rows = matchesOf(statement, relation, where, lookup, { window, descending: false, identity: '*' })
  const key = relation.order.map((name) => `"${name}"`).join()
  return lookup.keys.length > 1 ? `SELECT DISTINCT ON (${key}) * FROM (${rows}) ${statement.alias()}` : rows
}

/** With no bet on an early end to make, Postgres chooses well among the indexes that it can see. */
function withinBounds(search: Search, chains: Window[][]): Narrowed {
  const pieces = chains.flatMap((windows) => {
    const { parts } = Ranges.of(windows)
    // Each partition would be searched for every part, so with several it is told only of its own.
    const groups = parts.length > 1 ? byPartition(windows, (one) => one).map(({ items }) => items) : [windows]
    return groups.flatMap((some) => (some[0] ? { chain: some[0].chain, parts: Ranges.of(some).parts } : []))
  })
  return union(
    search,
    chains.flat(),
    pieces,
    (statement, { chain, parts }, row, filter) => `SELECT * FROM ${sourceOf(search.relation)} ${row}
      WHERE ${statement.inBlocks(`${row}.`, chain, parts)} AND ${filter()}`,
  )
}

/** The look-up with the fewest rows in the window, to within a factor. */
async function smallest(search: Search, { window, lookups }: Stop): Promise<Lookup | undefined> {
  const short = lookups.find(({ hasFewRows }) => hasFewRows)
  if (short) return short
  for (let rows = FIRST_ROWS; lookups.length > 1; rows *= 8) {
    const best = await furthest(
      search,
      window,
      false,
      rarestFirst(lookups, ({ path }) => path).map((lookup) => ({ lookup, rows })),
    )
    if (best?.covered === window) return best.lookup
  }
  return lookups[0]
}
