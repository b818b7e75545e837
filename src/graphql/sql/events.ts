import type { FeedContent } from '../../feed/feed.js'
import { TYPES } from '../model/column-types.js'
import type { Selected } from '../query-tree.js'
import { rowsWhere } from './conditions.js'
import { pinnedValues } from './dependencies.js'
import { listJson } from './results.js'
import type { Statement } from './statement.js'

/** The fields of an event that are lists of rows. */
const PARTS = ['actions', 'table_deltas']

export const listsOf = ({ children }: Selected): Selected[] => children.filter(({ name }) => PARTS.includes(name))

/** How the feed finds the blocks that match an `events` field, and reads the JSON of each of `listsOf(field)`. */
export function compileEventContent(
  newStatement: () => Statement,
  field: Selected,
  chain: string,
): FeedContent<string[]> {
  const contracts = PARTS.map((part) => pinnedValues(field.args[part], 'contract'))
  return {
    contracts: contracts.every(Boolean) ? contracts.flatMap((some) => [...(some ?? [])]) : undefined,
    ignoresDeltas: ignoresDeltas(field),
    find: compileFind(newStatement(), field, chain),
    read: compileRead(newStatement(), field, chain),
  }
}

/** Its filter of deltas matches nothing; or it has none, and shows no deltas. */
function ignoresDeltas(field: Selected): boolean {
  const filter = field.args.table_deltas as { _or?: unknown[] | null } | null | undefined
  return filter ? filter._or?.length === 0 : listsOf(field).every(({ name }) => name !== 'table_deltas')
}

function compileFind(statement: Statement, { args }: Selected, chain: string): FeedContent<string[]>['find'] {
  // These three parameters are filled in for each run.
  const [first, last, most] = [0, 0, 0].map((value) => statement.value(TYPES.integer, value))
  const matching = PARTS.map(
    (part) => `(
      SELECT DISTINCT block_num FROM public.${part} m
      WHERE chain = ${statement.value(TYPES.text, chain)} AND block_num BETWEEN ${first} AND ${last}
        AND ${rowsWhere(statement, statement.relation(part), 'm', args[part])}
      ORDER BY block_num LIMIT ${most})`,
  )
  const text = `${matching.join(' UNION ')} ORDER BY block_num LIMIT ${most}`
  return async (query, range, limit) => {
    const values = [range.first, range.last, limit, ...statement.values.slice(3)]
    return (await query<{ block_num: number }>(text, values)).map(({ block_num }) => block_num)
  }
}

function compileRead(statement: Statement, field: Selected, chain: string): FeedContent<string[]>['read'] {
  // The block's number is filled in for each run.
  const [block, ofChain] = [statement.value(TYPES.integer, 0), statement.value(TYPES.text, chain)]
  const and = (row: string): string => `${row}.chain = ${ofChain} AND ${row}.block_num = ${block}`
  const lists = listsOf(field).map(({ name, children }) => {
    const args = { where: field.args[name], order_by: name === 'actions' ? [{ global_sequence: 'asc' }] : [] }
    return listJson(statement, statement.relation(name), { args, children }, { and })
  })
  const text = `SELECT ARRAY[${lists.join()}]::text[] AS lists, ${block}, ${ofChain}`
  return async (query, num) => {
    const [row] = await query<{ lists: string[] }>(text, [num, ...statement.values.slice(1)])
    return row?.lists ?? []
  }
}
