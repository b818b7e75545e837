import { Refusal } from '../../runtime/refusal.js'
import type { Arguments } from '../arguments.js'
import { TYPES } from '../model/column-types.js'
import { type Column, columnOf, HISTORY, type Relation, RISING_WITH_BLOCKS } from '../model/model.js'
import { fixedTime } from '../model/times.js'
import type { Selected } from '../query-tree.js'
import { given, rowsWhere } from './conditions.js'
import { type Dependency, dependencyOn } from './dependencies.js'
import { orderClause, sortKeys } from './ordering.js'
import { array, rowJson } from './results.js'
import type { Statement } from './statement.js'

/** A `_stream` field as a statement that gives a StreamBatch. */
export interface CompiledStream {
  alias: string
  text: string
  /** The first is the cursor. */
  values: (string | null)[]
  dependencies: Dependency[]
  waitsAtGaps: boolean
}

export interface StreamBatch {
  json: string
  /** The cursor's new value; null if there are no rows. */
  last: string | null
  /** Whether rows wait behind a gap. */
  held: boolean
}

export function compileStream(statement: Statement, relation: Relation, field: Selected): CompiledStream {
  const cursors = (field.args.cursor as (Arguments | null)[]).flatMap((one) =>
    given(one?.initial_value).map(([name, value]) => ({ name, value, descending: one?.ordering === 'DESC' })),
  )
  const [cursor] = cursors
  const size = field.args.batch_size as number
  if (!cursor || cursors.length > 1)
    throw new Refusal('validation-failed', 'a stream takes one cursor column, with a value')
  if (size < 1) throw new Refusal('validation-failed', 'batch_size must be at least 1')

  const column = columnOf(relation, cursor.name)
  const row = statement.alias()
  // A cursor that moved with the clock would pass over rows.
  const after = statement.value(column.type, column.type === TYPES.time ? fixedTime(cursor.value) : cursor.value)
  const direction = cursor.descending ? 'desc' : 'asc'
  const waitsAtGaps = HISTORY.includes(relation.table) && RISING_WITH_BLOCKS.includes(column.name)
  const batch = `SELECT * FROM public.${relation.table} ${row}
    WHERE ${rowsWhere(statement, relation, row, field.args.where)}
      AND ${column.sql(row)} ${cursor.descending ? '<' : '>'} ${after}
    ORDER BY ${column.sql(row)} ${direction}
    FETCH FIRST (${statement.value(TYPES.integer, Math.min(size, statement.mostRows))}) ROWS WITH TIES`
  const isPastGap = waitsAtGaps
    ? pastGap(statement, relation, row, column, after, cursor.descending, field.args.where)
    : 'false'
  const order = orderClause(sortKeys(statement, relation, row, [{ [column.name]: direction }], []))
  // The batch ends before its first row that must wait, so that the cursor never passes one.
  const text = `WITH batch AS (
      SELECT *, bool_or(${isPastGap}) OVER (ORDER BY ${column.sql(row)} ${direction}) AS held FROM (${batch}) ${row})
    SELECT ${array(statement, rowJson(statement, relation, row, field.children))} AS json,
      (array_agg(${column.sql(row)}::text))[count(*)] AS last, EXISTS (SELECT FROM batch WHERE held) AS held
    FROM (SELECT * FROM batch ${row} WHERE NOT held ORDER BY ${order}) ${row}`
  return { alias: field.alias, text, values: statement.values, dependencies: statement.dependencies, waitsAtGaps }
}

/** Whether a gap that is being filled lies between the cursor and the row. */
function pastGap(
  statement: Statement,
  relation: Relation,
  row: string,
  column: Column,
  after: string,
  descending: boolean,
  where: unknown,
): string {
  const { chain, contract } = dependencyOn(relation, where).pinned
  const [chains, contracts] = [chain, contract].map((values) => statement.list(TYPES.text, values && [...values]))
  const [behind, nearest] = descending ? ['>=', 'ASC'] : ['<=', 'DESC']
  const cursorBlock =
    column.name === 'block_num'
      ? after
      : `(SELECT block_num FROM public.${relation.table} c
          WHERE c.chain = g.chain AND ${column.sql('c')} ${behind} ${after}
          ORDER BY ${column.sql('c')} ${nearest} LIMIT 1)`
  // The cursor's own block may still lack rows, unless the cursor is a block number.
  const reach = column.name === 'block_num' ? '' : '='
  const ahead = descending
    ? `g.first_block <${reach} coalesce(${cursorBlock}, 2147483647)`
    : `g.last_block >${reach} coalesce(${cursorBlock}, 0)`
  const isReached = descending ? `${row}.block_num <= g.last_block` : `${row}.block_num >= g.first_block`
  // One cursor serves all chains. Where another chain's gap lies in time or sequence is not known until it is filled.
  const isElsewhere = column.name === 'block_num' ? 'false' : `g.chain <> ${row}.chain`
  return `EXISTS (
    WITH gaps AS MATERIALIZED (
      SELECT * FROM public.block_gaps g
      WHERE reason = 'missing' AND ${ahead}
        AND coalesce(chain = ANY (${chains}), true)
        AND (contract IS NULL OR (
          ${relation.table !== 'blocks'} AND (contract = '*' OR coalesce(contract = ANY (${contracts}), true)))))
    SELECT FROM gaps g WHERE ${isReached} OR ${isElsewhere})`
}
