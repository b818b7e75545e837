// The planner makes a query of history cost what its answer needs, however much is stored.
//
// The problem: Postgres does not know that sequence, block and time rise together, or that a contract has been quiet
// for a year. Asked for the newest twenty matches, it bets on meeting them soon, and reads all history when it loses.
// It also plans and locks every partition that no constant rules out.
//
// The idea: find the rows first, with a few small statements in the query's own snapshot.
// 1. terms.ts draws from `where` what is true of every match.
// 2. bounds.ts turns times, sequences, parents and ids into blocks.
// 3. paths/ lists the indexes that lead to the matches. stops.ts leaves out the partitions in which one has no entry,
//    and choice.ts asks them which is the cheapest in the others.
// 4. If the order is that of execution, walk.ts goes through the partitions until it has enough rows.
//    other-orders.ts has the two other orders that an index gives, and counts.ts the counts that need not read all.
// The field's own statement then reads just those rows, from just their partitions.
//
// What must stay true: the planner only narrows. Each row that it gives has passed the whole `where`, and the field's
// statement sorts and cuts them again. So a poor choice can cost time, but only a row left out can change an answer.

import type { Query } from '../../postgres/read-pool.js'
import { Ranges } from '../../runtime/ranges.js'
import type { Arguments } from '../arguments.js'
import { type Relation, RISING_WITH_BLOCKS } from '../model/model.js'
import type { Selected } from '../query-tree.js'
import { isDescending, type SortKey } from '../sql/ordering.js'
import { type Narrowed, pageOf } from '../sql/rows.js'
import type { Statement } from '../sql/statement.js'
import { countOf } from './counts.js'
import { firstBlocks, firstOfEachName } from './distinct.js'
import { allMatches, foundRows } from './narrowed.js'
import { firstByField, firstByTransaction } from './other-orders.js'
import { beginSearch, isSimple, type Search } from './search.js'
import { pinned } from './terms.js'
import { type Found, findFirst, MOST_FOUND } from './walk.js'

export interface Asked {
  args: Arguments
  /** Set for an aggregate. */
  parts: Selected[] | undefined
}

/** Finds out which rows a root field needs to read. Undefined if its plain statement does as well. */
export async function planRows(
  query: Query,
  newStatement: () => Statement,
  relation: Relation,
  { args, parts }: Asked,
): Promise<Narrowed | undefined> {
  const statement = newStatement()
  const unlisted = parts !== undefined && !parts.some(({ name }) => name === 'nodes')
  const { keys, most, offset = 0, distinctOn } = pageOf(statement, relation, 'row', args, unlisted)
  if (keys[0]?.column?.name === relation.order[0] && isSimple(statement, relation, args.where)) return undefined
  const search = await beginSearch(query, newStatement, relation, args.where)
  const order = keys.filter(({ column }) => !(column && isConstant(search, column.name)))
  const count = most !== undefined && most + offset <= MOST_FOUND ? most + offset : undefined
  const figures = parts && unlisted ? figuresIn(parts) : undefined
  if (figures?.every(isPlainCount) && relation.table === 'actions' && distinctOn.length === 0) {
    const all = await countOf(search, most === undefined ? undefined : most + offset)
    if (all !== undefined) return { blocks: Ranges.NONE, count: Math.max(0, all - offset) }
  }
  const page = await findPage(search, order, count, offset, distinctOn)
  if (page) return page
  if (count && order[0] && distinctOn.length === 0) {
    const first = order[0].hasBuiltIndex
      ? await firstByField(search, args.order_by, count)
      : firstByTransaction(search, order[0], count)
    if (first) return first
  }
  if (keys.length === 0 && figures?.every(isAtOneEnd)) {
    const found: Found[] = []
    for (const end of new Set(figures.map(({ name }) => name)))
      found.push(...(await findFirst(search, { count: 1, descending: end === 'max' })))
    return foundRows(search, found, 'rows')
  }
  return allMatches(search)
}

/** Undefined unless the rows that are needed come first in the order of execution, or in its reverse. */
async function findPage(
  search: Search,
  order: SortKey[],
  count: number | undefined,
  offset: number,
  distinctOn: string[],
): Promise<Narrowed | undefined> {
  const groups = distinctOn.filter((column) => !isConstant(search, column))
  const isByName = groups.length > 0 && groups.every((column) => ['contract', 'action', 'table'].includes(column))
  const keys = isByName ? order.slice(new Set(groups).size) : order
  const [leading] = keys
  if (!leading || !risesWithBlocks(search, leading)) return undefined
  const descending = isDescending(leading)
  const extent = isExecutionOrder(search, keys) ? 'rows' : 'blocks'
  let found: Found[] | undefined
  if (isByName) found = await firstOfEachName(search, descending)
  else if (count === undefined) return undefined
  else if (groups.length === 0) found = await findFirst(search, { count, descending })
  else if (groups.length === 1) found = await firstBlocks(search, count, descending)
  if (found && offset > 0 && distinctOn.length === 0 && extent === 'rows') {
    const rest = withoutFirst(found, offset, descending)
    if (rest) return { ...foundRows(search, rest, extent), skipped: offset }
  }
  return found && foundRows(search, found, groups[0] === 'global_sequence' ? 'blocks' : extent)
}

/** The actions that an offset passes over need not be read again. Undefined if they are of several chains. */
function withoutFirst(found: Found[], count: number, descending: boolean): Found[] | undefined {
  if (found.some(({ chain }) => chain !== found[0]?.chain)) return undefined
  const bySequence = [...new Map(found.map((one) => [BigInt(one.sequence as string), one]))]
  bySequence.sort(([a], [b]) => (a < b === descending ? 1 : -1))
  return bySequence.slice(count).map(([, one]) => one)
}

/** Each chain is searched alone, so there the chain is constant too. */
const isConstant = ({ terms }: Search, column: string): boolean =>
  column === 'chain' || pinned(terms, column)?.length === 1

function risesWithBlocks({ relation, layout }: Search, { column, ofBlock }: SortKey): boolean {
  if (column) return RISING_WITH_BLOCKS.includes(column.name)
  // A delta with no block sorts as null.
  const hasBlock = relation.table !== 'table_deltas' || !layout.chains.some(({ lacksBlockRows }) => lacksBlockRows)
  return hasBlock && RISING_WITH_BLOCKS.includes(ofBlock ?? '')
}

/** Whether, within a chain, the keys give the order of execution or its reverse. */
function isExecutionOrder(search: Search, keys: SortKey[]): boolean {
  const decisive = keys.slice(0, keys.findIndex(({ column }) => column?.name === 'global_sequence') + 1)
  return (
    decisive.length > 0 &&
    decisive.every((key) => risesWithBlocks(search, key) && isDescending(key) === isDescending(keys[0]))
  )
}

const isAsked = ({ name }: Selected): boolean => name !== '__typename'
const figuresIn = (parts: Selected[]): Selected[] => parts.flatMap(({ children }) => children).filter(isAsked)

const isPlainCount = ({ name, args }: Selected): boolean =>
  name === 'count' && !(args.columns as unknown[] | null)?.length

/** Whether the first row or the last has the figure. */
const isAtOneEnd = ({ name, children }: Selected): boolean =>
  (name === 'min' || name === 'max') && children.filter(isAsked).every(({ name }) => RISING_WITH_BLOCKS.includes(name))
