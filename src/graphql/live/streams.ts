import { Refusal } from '../../runtime/refusal.js'
import { Bell, sleep } from '../../runtime/waiting.js'
import type { ChangeListener } from '../../store/change-listener.js'
import type { ReadPool } from '../../store/read-pool.js'
import { dataJson, isPassing } from '../failures.js'
import { TYPES } from '../model/column-types.js'
import { type Column, columnOf, type Relation } from '../model/model.js'
import type { Arguments, Selected } from '../query-tree.js'
import { given, rowsWhere } from '../sql/conditions.js'
import { orderClause, sortKeys } from '../sql/ordering.js'
import { array, rowJson } from '../sql/results.js'
import type { Statement } from '../sql/statement.js'
import { affectedBy, dependencyOn } from './dependencies.js'

const HISTORY = ['blocks', 'transactions', 'actions', 'table_deltas']
const RISING_WITH_BLOCKS = ['block_num', 'global_sequence', 'timestamp']

/** Compiles a `_stream` field, and returns the reader of its batches. */
export function compileStream(
  statement: Statement,
  relation: Relation,
  field: Selected,
  pool: ReadPool,
  changes: ChangeListener,
): (signal: AbortSignal) => AsyncGenerator<string> {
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
  // The cursor is the first parameter.
  const after = statement.value(column.type, cursor.value)
  const direction = cursor.descending ? 'desc' : 'asc'
  const waitsAtGaps = HISTORY.includes(relation.table) && RISING_WITH_BLOCKS.includes(column.name)
  const batch = `SELECT * FROM public.${relation.table} ${row}
    WHERE ${rowsWhere(statement, relation, row, field.args.where)} AND ${column.sql(row)} ${cursor.descending ? '<' : '>'} ${after}
    ORDER BY ${column.sql(row)} ${direction} FETCH FIRST (${statement.value(TYPES.integer, Math.min(size, statement.mostRows))}) ROWS WITH TIES`
  const clear = waitsAtGaps
    ? `NOT ${pastGap(statement, relation, row, column, after, cursor.descending, field.args.where)}`
    : 'true'
  const order = orderClause(sortKeys(statement, relation, row, [{ [column.name]: direction }], []))
  const text = `SELECT ${array(statement, rowJson(statement, relation, row, field.children))} AS json, (array_agg(${column.sql(row)}::text))[count(*)] AS last
    FROM (SELECT * FROM (${batch}) ${row} WHERE ${clear} ORDER BY ${order}) ${row}`
  const gaps = waitsAtGaps ? [{ table: 'block_gaps', pinned: {} }] : []

  return async function* (signal) {
    const [bell, values] = [new Bell(), statement.values]
    const dependencies = [...statement.dependencies, ...gaps]
    const unsubscribe = changes.subscribe((change) => affectedBy(change)(dependencies) && bell.ring())
    try {
      while (!signal.aborted) {
        const found = await pool
          .readCurrent((query) => query<{ json: string; last: string | null }>(text, values), signal)
          .catch((error) => {
            if (!isPassing(error)) throw error
          })
        if (!found?.[0]) await sleep(500, signal)
        else if (found[0].last === null) await bell.wait(undefined, signal)
        else {
          values[0] = found[0].last
          yield dataJson([[field.alias, found[0].json]])
        }
      }
    } finally {
      unsubscribe()
    }
  }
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
  const contracts = dependencyOn(relation, where).pinned.contract
  const [behind, nearest] = descending ? ['>=', 'ASC'] : ['<=', 'DESC']
  const cursorBlock =
    column.name === 'block_num'
      ? after
      : `(SELECT block_num FROM public.${relation.table} c WHERE c.chain = g.chain AND ${column.sql('c')} ${behind} ${after} ORDER BY ${column.sql('c')} ${nearest} LIMIT 1)`
  // The cursor's own block may still lack rows, unless the cursor is a block number.
  const reach = column.name === 'block_num' ? '' : '='
  const ahead = descending
    ? `g.first_block <${reach} coalesce(${cursorBlock}, 2147483647)`
    : `g.last_block >${reach} coalesce(${cursorBlock}, 0)`
  return `EXISTS (
    WITH gaps AS MATERIALIZED (
      SELECT * FROM public.block_gaps g WHERE reason = 'missing' AND ${ahead}
        AND (contract IS NULL OR (${relation.table !== 'blocks'} AND (contract = '*' OR coalesce(contract = ANY (${statement.list(TYPES.text, contracts && [...contracts])}), true)))))
    SELECT FROM gaps g WHERE g.chain = ${row}.chain AND ${descending ? `${row}.block_num <= g.last_block` : `${row}.block_num >= g.first_block`})`
}
