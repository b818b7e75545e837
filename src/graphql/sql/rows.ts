import { Refusal } from '../../runtime/refusal.js'
import type { Arguments } from '../arguments.js'
import { columnOf, type Relation } from '../model/model.js'
import { accountHistory, isExecutionOrder } from './account-history.js'
import { given, rowsWhere } from './conditions.js'
import { involvedAccounts } from './dependencies.js'
import { isDescending, orderClause, sortKeys } from './ordering.js'
import { rowSource } from './row-source.js'
import type { Statement } from './statement.js'

export interface RowsOptions {
  /** A further condition on the row. */
  and?(row: string): string
  /** The rows are only counted or added up, so their order and their number do not matter. */
  unlisted?: boolean
}

/** A SELECT of the rows that a field's arguments ask for, in order, and one more than a result may hold. */
export function selectRows(
  statement: Statement,
  relation: Relation,
  args: Arguments,
  { and, unlisted }: RowsOptions = {},
): string {
  const row = statement.alias()
  const [limit, offset] = [count(args, 'limit'), count(args, 'offset')]
  const most = unlisted ? limit : Math.min(limit ?? Number.POSITIVE_INFINITY, statement.mostRows + 1)
  const distinctOn = (args.distinct_on ?? []) as string[]
  const accounts = relation.table === 'actions' ? involvedAccounts(args.where) : undefined
  const orderBy = (args.order_by ?? []) as unknown[]
  const newestFirst = accounts && distinctOn.length === 0 && orderBy.every((one) => given(one).length === 0)
  const isOrdered = most !== undefined || offset !== undefined || distinctOn.length > 0
  const keys = isOrdered
    ? sortKeys(statement, relation, row, newestFirst ? [{ global_sequence: 'desc' }] : orderBy, distinctOn)
    : []
  const order = keys.length > 0 ? `ORDER BY ${orderClause(keys)}` : ''
  const number = (value: number): string => statement.parameter('bigint', String(value))
  const paging = `${most === undefined ? '' : `LIMIT ${number(most)}`} ${offset ? `OFFSET ${number(offset)}` : ''}`

  if (accounts && most !== undefined && !and && distinctOn.length === 0 && isExecutionOrder(keys)) {
    const history = accountHistory(
      statement,
      relation,
      args.where,
      [...accounts],
      isDescending(keys[0]),
      number(most + (offset ?? 0)),
    )
    return `SELECT * FROM (${history}) ${row} ${order} ${paging}`
  }
  const condition = `${rowsWhere(statement, relation, row, args.where)} AND ${and?.(row) ?? 'true'}`
  const reach = most === undefined || distinctOn.length > 0 ? undefined : () => number(most + (offset ?? 0))
  const source = rowSource(statement, relation, args, {
    table: `public.${relation.table}`,
    row,
    condition,
    keys,
    reach,
  })
  const distinct =
    distinctOn.length > 0 ? `DISTINCT ON (${distinctOn.map((name) => columnOf(relation, name).sql(row)).join()})` : ''
  return `SELECT ${distinct} * FROM ${source} ${row} WHERE ${condition} ${order} ${paging}`
}

function count(args: Arguments, name: string): number | undefined {
  const value = (args[name] ?? undefined) as number | undefined
  if (value !== undefined && value < 0) throw new Refusal('validation-failed', `${name} must not be negative`)
  return value
}
