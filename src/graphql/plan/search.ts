import type { Query } from '../../postgres/read-pool.js'
import { Ranges } from '../../runtime/ranges.js'
import type { Relation } from '../model/model.js'
import type { Statement } from '../sql/statement.js'
import { blocksAllowed, mayBound } from './bounds.js'
import { type Layout, readLayout, type Window } from './layout.js'
import type { Path } from './paths/path.js'
import { pathsFor } from './paths/paths.js'
import type { Reader } from './reader.js'
import { pinned, type Term, termsOf, test } from './terms.js'

/** A look for the rows of history that meet `where`, in one snapshot. */
export interface Search extends Reader {
  relation: Relation
  where: unknown
  terms: Term[]
  layout: Layout
}

/** With so few partitions, Postgres plans them all sooner than it could be told which to leave out. */
const FEW_PARTITIONS = 4
const SIZE_TRUSTED_MS = 10_000

/** Whether there is neither an index to choose nor a partition worth sparing. */
export function isSimple(statement: Statement, relation: Relation, where: unknown): boolean {
  if (performance.now() >= statement.historySize.smallUntil) return false
  const terms = termsOfRows(statement, relation, where)
  return !mayBound(terms) && allPaths(statement, relation, terms).length === 0
}

const allPaths = ({ model }: Statement, relation: Relation, terms: Term[]): Path[] =>
  [terms, ...branchesOf(terms)].flatMap((some) => pathsFor(model, relation, some))

function termsOfRows({ model }: Statement, relation: Relation, where: unknown): Term[] {
  const { only } = relation
  const typed = only ? [test('contract', '_eq', only.contract), test(only.column, '_eq', only.name)] : []
  return [...typed, ...termsOf(model, relation, where)]
}

export async function beginSearch(
  query: Query,
  newStatement: () => Statement,
  relation: Relation,
  where: unknown,
): Promise<Search> {
  const statement = newStatement()
  const terms = termsOfRows(statement, relation, where)
  const indexes = new Set(allPaths(statement, relation, terms).flatMap(({ optionalIndex }) => optionalIndex ?? []))
  const layout = await readLayout(query, [...indexes])
  const isSmall = layout.chains.flatMap(({ partitions }) => partitions).length <= FEW_PARTITIONS
  statement.historySize.smallUntil = isSmall ? performance.now() + SIZE_TRUSTED_MS : 0
  return { query, newStatement: () => newStatement().from('shard', query), relation, where, terms, layout }
}

const branchesOf = (terms: Term[]): Term[][] =>
  terms.flatMap((term) =>
    term.kind === 'choice' ? term.branches.flatMap(({ terms }) => [terms, ...branchesOf(terms)]) : [],
  )

/** The paths whose indexes are there. */
export const usablePaths = ({ newStatement, relation, terms, layout }: Search): Path[] =>
  pathsFor(newStatement().model, relation, terms).filter(
    ({ optionalIndex }) => !optionalIndex || layout.indexes.includes(optionalIndex),
  )

/** For each chain, the windows in which a row can meet `where`, the lowest first. */
export async function windowsOf(search: Search, within?: (chain: string) => Ranges): Promise<Window[][]> {
  const names = pinned(search.terms, 'chain')
  const windows: Window[][] = []
  for (const layout of search.layout.chains.filter(({ chain }) => names?.includes(chain) ?? true)) {
    const { chain, partitions, hasNamesListed } = layout
    const asked = within?.(chain) ?? Ranges.span(0)
    const searched = {
      ...layout,
      partitions: partitions.filter(({ first, last }) => !asked.within(first, last).isEmpty),
    }
    const blocks = asked.intersect(await blocksAllowed(search, searched, search.terms))
    windows.push(
      searched.partitions.flatMap((partition) =>
        blocks
          .within(partition.first, partition.last)
          .parts.map((part) => ({ ...part, chain, partition, hasNamesListed })),
      ),
    )
  }
  return windows
}
