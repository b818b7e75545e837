import { type FailedRead, retried } from '../../feed/retries.js'
import { Refusal } from '../../runtime/refusal.js'
import { Wakeup } from '../../runtime/waiting.js'
import { dataJson } from '../failures.js'
import { TYPES } from '../model/column-types.js'
import { type Column, columnOf, type Relation } from '../model/model.js'
import { fixedTime } from '../model/times.js'
import type { Arguments, Selected } from '../query-tree.js'
import { given, rowsWhere } from '../sql/conditions.js'
import { orderClause, sortKeys } from '../sql/ordering.js'
import { array, rowJson } from '../sql/results.js'
import type { Statement } from '../sql/statement.js'
import { type Dependency, dependencyOn } from './dependencies.js'
import type { Interests } from './interests.js'
import type { ReadCurrent } from './live-queries.js'

/** A `_stream` field as a statement that gives a StreamBatch. */
export interface CompiledStream {
  alias: string
  text: string
  /** The first is the cursor. */
  values: (string | null)[]
  dependencies: Dependency[]
  waitsAtGaps: boolean
}

export interface StreamSource {
  interests: Interests
  read: ReadCurrent
  /** The stream, held to the chains that are shown now. */
  current(): CompiledStream
}

interface StreamBatch {
  json: string
  /** The cursor's new value; null if there are no rows. */
  last: string | null
  /** Whether rows wait behind a gap. */
  held: boolean
}

const HISTORY = ['blocks', 'transactions', 'actions', 'table_deltas']
const RISING_WITH_BLOCKS = ['block_num', 'global_sequence', 'timestamp']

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
    WHERE ${rowsWhere(statement, relation, row, field.args.where)} AND ${column.sql(row)} ${cursor.descending ? '<' : '>'} ${after}
    ORDER BY ${column.sql(row)} ${direction} FETCH FIRST (${statement.value(TYPES.integer, Math.min(size, statement.mostRows))}) ROWS WITH TIES`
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

/** The batches of a stream. The cursor moves only past a batch that was read, so a retry skips and repeats none. */
export async function* follow(
  { alias, values, dependencies, waitsAtGaps }: CompiledStream,
  { interests, read, current }: StreamSource,
  signal: AbortSignal,
): AsyncGenerator<string | FailedRead> {
  const wakeup = new Wakeup()
  let [cursor] = values
  // Gaps change with every block, and matter only to a stream that one of them holds up.
  let [mindsGaps, gapsChanged] = [false, false]
  const withdrawals = [
    interests.add(dependencies, () => wakeup.notify()),
    interests.add(waitsAtGaps ? [{ table: 'block_gaps', pinned: {} }] : [], () => {
      gapsChanged = true
      if (mindsGaps) wakeup.notify()
    }),
  ]
  const readBatch = (): Promise<StreamBatch[]> =>
    read((query) => query<StreamBatch>(current().text, [cursor, ...current().values.slice(1)]), signal)
  try {
    while (!signal.aborted) {
      gapsChanged = false
      const [found] = (yield* retried(readBatch, signal)) ?? []
      if (!found) return
      mindsGaps = found.held
      if (found.last !== null) {
        cursor = found.last
        yield dataJson([[alias, found.json]])
      } else if (!(mindsGaps && gapsChanged)) await wakeup.wait(undefined, signal)
    }
  } finally {
    for (const withdraw of withdrawals) withdraw()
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
  const { chain, contract } = dependencyOn(relation, where).pinned
  const [chains, contracts] = [chain, contract].map((values) => statement.list(TYPES.text, values && [...values]))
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
  const isReached = descending ? `${row}.block_num <= g.last_block` : `${row}.block_num >= g.first_block`
  // One cursor serves all chains. Where another chain's gap lies in time or sequence is not known until it is filled.
  const isElsewhere = column.name === 'block_num' ? 'false' : `g.chain <> ${row}.chain`
  return `EXISTS (
    WITH gaps AS MATERIALIZED (
      SELECT * FROM public.block_gaps g WHERE reason = 'missing' AND ${ahead} AND coalesce(chain = ANY (${chains}), true)
        AND (contract IS NULL OR (${relation.table !== 'blocks'} AND (contract = '*' OR coalesce(contract = ANY (${contracts}), true)))))
    SELECT FROM gaps g WHERE ${isReached} OR ${isElsewhere})`
}
