import { Refusal } from '../../runtime/refusal.js'
import type { Arguments } from '../arguments.js'
import { TYPES } from '../model/column-types.js'
import { columnOf, type Relation } from '../model/model.js'
import { accountHistory, isExecutionOrder } from './account-history.js'
import { given, rowsWhere } from './conditions.js'
import { dependencyOn, involvedAccounts } from './dependencies.js'
import { isDescending, orderClause, sortKeys } from './ordering.js'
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
  const source =
    typeof args.at_block === 'number'
      ? stateAt(statement, relation, args.where, args.at_block)
      : `public.${relation.table}`
  const distinct =
    distinctOn.length > 0 ? `DISTINCT ON (${distinctOn.map((name) => columnOf(relation, name).sql(row)).join()})` : ''
  return `SELECT ${distinct} * FROM ${source} ${row}
    WHERE ${rowsWhere(statement, relation, row, args.where)} AND ${and?.(row) ?? 'true'}
    ${order} ${paging}`
}

function count(args: Arguments, name: string): number | undefined {
  const value = (args[name] ?? undefined) as number | undefined
  if (value !== undefined && value < 0) throw new Refusal('validation-failed', `${name} must not be negative`)
  return value
}

/** table_rows as it was at the end of a block: each row's newest delta up to it, else its base row. */
function stateAt(statement: Statement, relation: Relation, where: unknown, block: number): string {
  statement.dependencies.push(
    ...['sync_status', 'state_loads', 'whitelists', 'block_gaps', 'table_deltas'].map((table) => ({
      table,
      pinned: {},
    })),
  )
  const { pinned } = dependencyOn(relation, where)
  const lists = [pinned.chain, pinned.contract, pinned.table].map((values) =>
    statement.list(TYPES.text, values && [...values]),
  )
  const n = statement.value(TYPES.integer, block)
  const columns = 'scope, row_key, primary_key, payer, data, raw, decode_error, block_num'
  const ofTable = 'chain = k.chain AND contract = k.contract AND "table" = k."table"'
  return `(
    SELECT k.chain COLLATE "C" AS chain, k.contract COLLATE "C" AS contract, k."table" COLLATE "C" AS "table",
      ${columns}
    FROM internal.exact_tables(${lists.join()}, ${n}) k, LATERAL (
      SELECT DISTINCT ON (scope, row_key) * FROM (
        SELECT ${columns}, present, block_num AS age FROM public.table_deltas
        WHERE ${ofTable} AND block_num BETWEEN k.basis AND ${n}
        UNION ALL
        SELECT ${columns}, true, 0 FROM internal.base_rows WHERE ${ofTable} AND k.basis >= 0
      ) versions ORDER BY scope DESC, row_key DESC, age DESC
    ) newest WHERE present)`
}
