import type { Ranges } from '../../runtime/ranges.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Arguments } from '../arguments.js'
import { columnOf, type Relation, sourceOf } from '../model/model.js'
import { containedValues } from '../plan/paths/data-paths.js'
import { termsOf } from '../plan/terms.js'
import { given, rowsWhere } from './conditions.js'
import { involvedAccounts } from './dependencies.js'
import { orderClause, type SortKey, sortKeys } from './ordering.js'
import { rowSource } from './row-source.js'
import { allOf, type Statement } from './statement.js'

/** What the planner has found out about a field's rows. */
export interface Narrowed {
  /** They lie in these blocks. */
  blocks?: Ranges
  /** A SELECT of rows that meet the field's `where`, with all that its page needs among them. */
  rows?(statement: Statement): string
  /** So many of the rows that its offset passes over are not among those. */
  skipped?: number
  /** Their number, for a field that asks for nothing else. */
  count?: number
}

export interface RowsOptions {
  /** A further condition on the row. */
  and?(row: string): string
  /** The rows are only counted or added up, so their order and their number do not matter. */
  unlisted?: boolean
  narrowed?: Narrowed | undefined
}

export interface Page {
  /** None if the order does not matter, or is that of a sorted view. */
  keys: SortKey[]
  /** Its limit, which for a list is at most one more than a result may hold. */
  most: number | undefined
  offset: number | undefined
  distinctOn: string[]
}

const askedOrder = (args: Arguments): unknown[] => (args.order_by ?? []) as unknown[]

const leavesOrderOpen = (args: Arguments): boolean =>
  !(args.distinct_on as unknown[] | null)?.length && askedOrder(args).every((one) => given(one).length === 0)

/** An account's history comes newest first, unless another order is asked for. */
const orderOf = ({ table }: Relation, args: Arguments): unknown[] =>
  leavesOrderOpen(args) && table === 'actions' && involvedAccounts(args.where)
    ? [{ global_sequence: 'desc' }]
    : askedOrder(args)

/** Whether no argument leaves out a row that meets `where`. */
export const takesAllMatches = (args: Arguments): boolean =>
  given(args).every(([name]) => name === 'where' || name === 'order_by')

export function pageOf(statement: Statement, relation: Relation, row: string, args: Arguments, unlisted = false): Page {
  const [limit, offset] = [count(args, 'limit'), count(args, 'offset')]
  const most = unlisted ? limit : Math.min(limit ?? Number.POSITIVE_INFINITY, statement.mostRows + 1)
  const distinctOn = (args.distinct_on ?? []) as string[]
  const isOrdered = most !== undefined || offset !== undefined || distinctOn.length > 0
  const needsSort = isOrdered && !(relation.app?.isSorted && leavesOrderOpen(args))
  const keys = needsSort ? sortKeys(statement, relation, row, orderOf(relation, args), distinctOn) : []
  return { keys, most, offset, distinctOn }
}

/** A SELECT of the rows that a field's arguments ask for, in order. */
export function selectRows(
  statement: Statement,
  relation: Relation,
  args: Arguments,
  { and, unlisted, narrowed }: RowsOptions = {},
): string {
  const row = statement.alias()
  const { keys, most, offset: passedOver = 0, distinctOn } = pageOf(statement, relation, row, args, unlisted)
  const offset = passedOver - (narrowed?.skipped ?? 0)
  const order = keys.length > 0 ? `ORDER BY ${orderClause(keys)}` : ''
  const paging = pagingClause(statement, most, offset)
  const distinct =
    distinctOn.length > 0 ? `DISTINCT ON (${distinctOn.map((name) => columnOf(relation, name).sql(row)).join()})` : ''
  const conditions = (): string[] => [
    rowsWhere(statement, relation, row, args.where),
    ...(and ? [and(row)] : []),
    ...forDataIndex(statement, relation, row, args),
  ]
  const table = narrowed?.rows ? `(${narrowed.rows(statement)})` : sourceOf(relation)
  const condition = allOf(narrowed?.rows ? [] : conditions())
  const reach =
    most === undefined || distinctOn.length > 0 ? undefined : () => statement.parameter('bigint', String(most + offset))
  const source = rowSource(statement, relation, args, { table, row, condition, keys, reach })
  return `SELECT ${distinct} * FROM ${source} ${row} WHERE ${condition} ${order} ${paging}`
}

export function pagingClause(statement: Statement, most: number | undefined, offset: number): string {
  const number = (value: number): string => statement.parameter('bigint', String(value))
  return `${most === undefined ? '' : `LIMIT ${number(most)}`} ${offset ? `OFFSET ${number(offset)}` : ''}`
}

/** What typed filters on rows imply, in the form that the GIN index serves. */
function forDataIndex(statement: Statement, relation: Relation, row: string, args: Arguments): string[] {
  if (relation.only?.column !== 'table' || typeof args.at_block === 'number') return []
  const lists = containedValues(termsOf(statement.model, relation, args.where))
  return lists.map((values) => `${row}.data @> ANY (${statement.texts('jsonb', values)})`)
}

function count(args: Arguments, name: string): number | undefined {
  const value = (args[name] ?? undefined) as number | undefined
  if (value !== undefined && value < 0) throw new Refusal('validation-failed', `${name} must not be negative`)
  return value
}
