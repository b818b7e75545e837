import type { Query } from '../../../postgres/read-pool.js'
import { Refusal } from '../../../runtime/refusal.js'
import type { ChainBlocks } from '../../../store/changes/positions.js'
import type { Arguments } from '../../arguments.js'
import { TYPES } from '../../model/column-types.js'
import { type Column, columnOf, HISTORY, type Relation, RISING_WITH_BLOCKS, sourceOf } from '../../model/model.js'
import { fixedTime } from '../../model/times.js'
import type { Selected } from '../../query-tree.js'
import { given, rowsWhere } from '../conditions.js'
import type { Dependency } from '../dependencies.js'
import { unlessDeltasOmitted } from '../omitted-deltas.js'
import { orderClause, sortKeys } from '../ordering.js'
import { arrayJson, rowJson } from '../results.js'
import type { Narrowed } from '../rows.js'
import { Cargo, identityOf } from '../shards/carried.js'
import { allOf, type Statement } from '../statement.js'
import { goesByBlocks, isIn } from './parts.js'

/** A `_stream` field, checked. Its statements are made for each batch, since they name the blocks that it lies in. */
export interface Stream {
  newStatement(): Statement
  relation: Relation
  field: Selected
  column: Column
  descending: boolean
  size: number
  /** The first value of the cursor, as Postgres reads it. */
  start: string
  /** The changes that can make a row match. */
  dependencies: Dependency[]
  /** Whether a row can come to match only through a commit to its own block. */
  goesByBlocks: boolean
  readsFinality: boolean
  /** Whether the cursor goes through history in the order of its blocks. Such a stream waits at gaps. */
  followsBlocks: boolean
}

export interface StreamBatches {
  /** The JSON of each. */
  batches: string[]
  /** The cursor's new value; null if there are no rows. */
  last: string | null
  /** Whether no row is left of those that it was read from. */
  isAll: boolean
}

export function compileStream(statement: Statement, relation: Relation, field: Selected): Stream {
  const cursors = (field.args.cursor as (Arguments | null)[]).flatMap((one) =>
    given(one?.initial_value).map(([name, value]) => ({ name, value, descending: one?.ordering === 'DESC' })),
  )
  const [cursor] = cursors
  const size = field.args.batch_size as number
  if (!cursor || cursors.length > 1)
    throw new Refusal('validation-failed', 'a stream takes one cursor column, with a value')
  if (size < 1) throw new Refusal('validation-failed', 'batch_size must be at least 1')

  const column = columnOf(relation, cursor.name)
  // A cursor that moved with the clock would pass over rows.
  statement.value(column.type, column.type.fromTime ? fixedTime(cursor.value) : cursor.value)
  const filter = rowsWhere(statement, relation, 'row', field.args.where)
  const dependencies = [...statement.dependencies]
  // What cannot be compiled is refused now, and not at the first batch.
  rowJson(statement, relation, 'row', field.children)
  return {
    newStatement: () => statement.another(),
    relation,
    field,
    column,
    descending: cursor.descending,
    size: Math.min(size, statement.mostRows),
    start: statement.values[0] as string,
    dependencies,
    goesByBlocks: goesByBlocks(relation, dependencies),
    readsFinality: filter.includes('irreversible') || column.name === 'irreversible',
    followsBlocks: HISTORY.includes(relation.table) && RISING_WITH_BLOCKS.includes(column.name),
  }
}

export const isPast = (statement: Statement, { column, descending }: Stream, row: string, cursor: string): string =>
  `${column.sql(row)} ${descending ? '<' : '>'} ${statement.parameter(column.type.sql, cursor)}`

/** The same as a filter, for a cursor that follows the blocks. */
export const compared = ({ column: { name } }: Stream, operator: string, cursor: string): unknown => ({
  [name]: { [operator]: name === 'block_num' ? Number(cursor) : cursor },
})

export interface BatchSource {
  /** Absent: all rows. */
  narrowed?: Narrowed | undefined
  /** Set if no two of them have the same value of the cursor. Several small batches are then read at once. */
  hasNoTies?: boolean | undefined
  /** The rows of any other chain must wait. */
  onlyChain?: string | undefined
  /** Chains that may have matches beyond those of `narrowed`. No row can be given that lies past their last. */
  unfinished?: string[]
  /** The blocks of which no delta may be omitted. Absent: all. */
  unseen?: ChainBlocks[]
}

const ROWS_AT_ONCE = 500

export async function readBatches(
  query: Query,
  stream: Stream,
  cursor: string,
  { narrowed, hasNoTies, onlyChain, unfinished = [], unseen }: BatchSource,
): Promise<StreamBatches> {
  const { relation, field, column, size } = stream
  const statement = stream.newStatement().from('coordinator', query)
  statement.blocks = narrowed?.blocks
  const most = size * Math.max(1, hasNoTies ? Math.floor(Math.min(ROWS_AT_ONCE, statement.mostRows) / size) : 1)
  const row = statement.alias()
  const direction = stream.descending ? 'desc' : 'asc'
  const matches = (): string =>
    narrowed?.rows?.(statement) ??
    `SELECT * FROM ${sourceOf(relation)} ${row} WHERE ${rowsWhere(statement, relation, row, field.args.where)}`
  const pastCursor = (): string => `(${matches()}) ${row} WHERE ${isPast(statement, stream, row, cursor)}`
  const firstOnly = `ORDER BY ${column.sql(row)} ${direction} FETCH FIRST ${most} ROWS WITH TIES`
  const ahead = statement.gathers(relation)
    ? gatherAhead(statement, stream, row, () => `${pastCursor()} ${unfinished.length > 0 ? '' : firstOnly}`)
    : pastCursor()
  const isFollowed = unfinished.map(
    (chain) => `bool_or(${row}.chain = ${statement.value(TYPES.text, chain)})
      OVER (ORDER BY ${column.sql(row)} ${stream.descending ? 'asc' : 'desc'})`,
  )
  const known = `(SELECT *, ${allOf(isFollowed)} AS known FROM ${ahead}) ${row} WHERE known`
  const batch = `SELECT * FROM ${unfinished.length > 0 ? known : ahead} ${firstOnly}`
  const waits = onlyChain === undefined ? 'false' : `${row}.chain <> ${statement.value(TYPES.text, onlyChain)}`
  const order = orderClause(sortKeys(statement, relation, row, [{ [column.name]: direction }], []))
  const past = stream.followsBlocks ? compared(stream, stream.descending ? '_lt' : '_gt', cursor) : {}
  const asked = {
    where: { _and: [field.args.where, past, unseen && { _or: unseen.map(isIn) }] },
    order_by: [{ [column.name]: direction }],
    limit: most,
  }
  const json = arrayJson(statement, relation, row, field.children, most > size ? 'chr(10) || ' : '')
  // The batch ends before its first row that must wait, so that the cursor never passes one.
  const [found] = await query<Found>(
    `SELECT ${unlessDeltasOmitted(statement, relation, asked, json, row)} AS json,
       (array_agg(${column.sql(row)}::text))[count(*)] AS last,
       count(*) < ${most} AND ${onlyChain === undefined && unfinished.length === 0} AS "isAll"
     FROM (
       SELECT * FROM (
         SELECT *, bool_or(${waits}) OVER (ORDER BY ${column.sql(row)} ${direction}) AS held FROM (${batch}) ${row}
       ) ${row} WHERE NOT held ORDER BY ${order}
     ) ${row}`,
    statement.values,
  )
  const { json: list, last, isAll } = found as Found
  return { batches: last === null ? [] : most > size ? cut(list, size) : [list], last, isAll }
}

/** For a FROM: what tells the shards' rows apart, and what their cursor is made of. */
function gatherAhead(statement: Statement, { relation, column }: Stream, row: string, from: () => string): string {
  const names = [...identityOf(relation), column.name, ...(column.isOmissible ? ['receipt', 'notified'] : [])]
  const cargo = Cargo.of(relation, row, names)
  return `(${statement.gather(cargo.columns, () => `SELECT ${cargo.list} FROM ${from()}`)}) ${row}`
}

type Found = Omit<StreamBatches, 'batches'> & { json: string }

/** Cuts a list whose rows each begin with a line break. Postgres escapes those in a value. */
function cut(list: string, size: number): string[] {
  const rows = list.slice('[\n'.length, -1).split(',\n')
  const batchAt = (start: number): string => `[${rows.slice(start, start + size).join()}]`
  return Array.from({ length: Math.ceil(rows.length / size) }, (_, index) => batchAt(index * size))
}
