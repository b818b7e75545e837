// The keys that a table may have had at a past block, and the version of each. state-at.ts has the idea.

import type { Relation } from '../model/model.js'
import { given, rowsWhere } from './conditions.js'
import { pinnedValues } from './dependencies.js'
import { FENCE, type Statement } from './statement.js'

/** The SQL with which the keys of one table, `k`, are searched for. Its conditions are on a row `r`. */
export interface KeySearch {
  n: string
  /** Holds for the rows of the table that the filter on scope and row_key leaves. */
  inRange: string
  /** The same, for rows of any table. */
  ofKeys: string
  /** The columns that can differ among those, with their direction. */
  order: string
  descending: boolean
  hasOneScope: boolean
  hasScopeList: boolean
  hasPinnedKeys: boolean
  /** Set if the filter pins primary_key. `asKeys` is set if all of its values could be row keys. */
  labels?: { count: number; condition: string; asKeys?: string }
}

type Way = 'present' | 'label' | 'past'

export const VALUES = 'primary_key, payer, data, raw, decode_error, block_num'
const NO_VALUES = 'NULL::text, NULL::text, NULL::jsonb, NULL::bytea, NULL::text, NULL::integer'
const OF_TABLE = 'r.chain = k.chain AND r.contract = k.contract AND r."table" = k."table"'
/** So many versions are looked at to tell whether rows change seldom, which they do if those have so many keys. */
const [SAMPLED_VERSIONS, MANY_KEYS] = [300, 20]
const SAMPLED_ROWS = 50

export function keySearch(
  statement: Statement,
  relation: Relation,
  where: unknown,
  direction: string,
): Omit<KeySearch, 'n'> {
  const condition = (filter: unknown): string => rowsWhere(statement, relation, 'r', filter)
  const among = (column: string, values: string[]): string =>
    condition({ [column]: values.length === 1 ? { _eq: values[0] } : { _in: values } })
  const pinned = (column: string): string[] | undefined => {
    const values = pinnedValues(where, column)
    return values && [...values]
  }
  const [scopes = [], labels] = [pinned('scope'), pinned('primary_key')]
  const hasOneScope = scopes.length === 1
  // Only after an equality does an index give the order of its next column.
  const ofKeys = [condition(onKeyOnly(where)), ...(hasOneScope ? [among('scope', scopes)] : [])].join(' AND ')
  return {
    inRange: `${OF_TABLE} AND ${ofKeys}`,
    ofKeys,
    order: `${hasOneScope ? '' : `scope ${direction}, `}row_key ${direction}`,
    descending: direction === 'desc',
    hasOneScope,
    hasScopeList: scopes.length > 1,
    hasPinnedKeys: pinned('row_key') !== undefined,
    labels: labels && {
      count: labels.length,
      condition: among('primary_key', labels),
      asKeys: labels.every((label) => /^\d{1,20}$/.test(label)) ? among('row_key', labels) : undefined,
    },
  }
}

/** What a filter demands of scope and row_key, which are the same in every version of a row. */
function onKeyOnly(where: unknown): unknown {
  return Object.fromEntries(
    given(where).flatMap(([name, value]) => {
      if (name === '_and' || name === '_or') return [[name, (value as unknown[]).map(onKeyOnly)]]
      return name === 'scope' || name === 'row_key' ? [[name, value]] : []
    }),
  )
}

/** An expression for the way to a table's keys. It judges by samples, each of which is read only if need be. */
export function wayToKeys(
  { n, inRange, order, hasOneScope, hasPinnedKeys, labels }: KeySearch,
  firstDeltas: (condition: string, most: number) => string,
): string {
  const sample = (figure: string, from: string, condition: string, size: number): string => `(
    SELECT ${figure} FROM (
      SELECT * FROM ${from} r WHERE ${inRange} AND ${condition} ORDER BY ${order} LIMIT ${size}) r)`
  const ofRows = (figure: string): string => sample(figure, 'public.table_rows', 'true', SAMPLED_ROWS)
  const fewDeletes = sample(`count(*) < ${SAMPLED_ROWS}`, 'internal.deleted_rows', `block_num > ${n}`, SAMPLED_ROWS)
  const changesSeldom = sample(
    `count(*) < ${SAMPLED_VERSIONS} OR count(DISTINCT (scope, row_key)) >= ${MANY_KEYS}`,
    firstDeltas(`block_num <= ${n}`, SAMPLED_VERSIONS),
    `block_num <= ${n}`,
    SAMPLED_VERSIONS,
  )
  const rules: [condition: string | false | undefined, Way][] = [
    ['NOT k.follows_rows', 'past'],
    [hasPinnedKeys && 'true', 'present'],
    [labels?.asKeys && hasOneScope && 'k.has_plain_labels', 'label'],
    [!labels && 'k.is_recent', 'present'],
    [`${ofRows(`count(*) < ${SAMPLED_ROWS}`)} AND ${fewDeletes}`, 'present'],
    // A label that many rows share, such as a token's symbol, narrows nothing.
    [labels && ofRows(`count(*) FILTER (WHERE ${labels.condition}) > ${labels.count}`), 'present'],
    [labels?.asKeys && `k.has_plain_labels AND ${fewDeletes}`, 'label'],
    // A label that a mapping makes can change, so only the versions tell which rows had it.
    [labels ? 'true' : changesSeldom, 'past'],
  ]
  const cases = rules.map(([condition, way]) => (condition ? `WHEN ${condition} THEN '${way}'` : ''))
  return `CASE ${cases.join(' ')} ELSE 'present' END`
}

/** Each key once and in order, with the last block that can have its version, and any present row. */
export function candidateKeys(
  { n, inRange, order, hasOneScope, hasScopeList, labels }: KeySearch,
  deltas: string,
): string {
  // Where a label or a list of scopes leaves few keys, to sort them is better than to walk the table in order.
  const part = (way: Way, columns: string, from: string, condition: string, grouping = ''): string => `(
    SELECT scope, row_key, ${columns} FROM ${from} r WHERE way = '${way}' AND ${inRange} AND ${condition}
    ${grouping} ORDER BY ${order} ${hasScopeList || (labels && way !== 'present') ? 'OFFSET 0' : FENCE})`
  const fromPresent = (way: Way, ofKeys = 'true', ofRows = 'true'): string[] => [
    part(way, `${n} AS newest, ${VALUES}`, 'public.table_rows', `${ofKeys} AND ${ofRows}`),
    part(way, `${n}, ${NO_VALUES}`, 'internal.deleted_rows', `${ofKeys} AND block_num > ${n}`),
  ]
  const columns = 'chain, contract, "table", scope, row_key, primary_key'
  const versions = `(
    SELECT ${columns}, block_num FROM ${deltas} deltas
    UNION ALL SELECT ${columns}, block_num FROM internal.folded_deltas
    UNION ALL SELECT ${columns}, 0 FROM internal.base_rows)`
  // A row's newest version with a label need not be its newest.
  const newest = labels ? n : 'max(block_num)'
  const inPast = `block_num <= ${n} AND ${labels?.condition ?? 'true'}`
  const parts = [
    ...fromPresent('present', labels?.asKeys && `(NOT k.has_plain_labels OR ${labels.asKeys})`),
    ...(labels?.asKeys ? fromPresent('label', labels.asKeys, labels.condition) : []),
    part('past', `${newest}, ${NO_VALUES}`, versions, inPast, 'GROUP BY scope, row_key'),
  ]
  return `SELECT DISTINCT ON (${hasOneScope ? '' : 'scope, '}row_key) * FROM (${parts.join(' UNION ALL ')}) listed
    ORDER BY ${order} ${FENCE}`
}

const OF_SCOPE = `${OF_TABLE} AND r.scope = i.scope`

// A range of one key, repeated in ORDER BY, can only be served by the primary key, whatever the statistics say.
// The planner expects one version, and would as soon sort all that there are. The series makes it expect many.
const NEWEST_DELTA = `
  SELECT delta.* FROM unnest(k.partitions) blocks, LATERAL (
    SELECT ${VALUES}, present FROM public.table_deltas r, generate_series(1, 1000)
    WHERE ${OF_SCOPE} AND r.row_key BETWEEN i.row_key AND i.row_key
      AND block_num >= lower(blocks) AND block_num < upper(blocks)
    ORDER BY r.row_key DESC, block_num DESC LIMIT 1
  ) delta WHERE lower(blocks) <= i.newest LIMIT 1`

/** The version at block n of the key `i`, if it has one. Each part of the union runs only if those before gave none. */
export function versionOfKey(n: string, newestDelta = NEWEST_DELTA): string {
  const folded = `
    SELECT ${VALUES}, present FROM internal.folded_deltas r
    WHERE k.has_folded AND ${OF_SCOPE} AND r.row_key = i.row_key AND block_num BETWEEN k.basis AND ${n}`
  return `
    SELECT ${VALUES}, true AS present WHERE i.block_num <= ${n}
    UNION ALL (SELECT * FROM ((${newestDelta}) UNION ALL ${folded}) deltas ORDER BY block_num DESC LIMIT 1)
    UNION ALL SELECT ${VALUES}, true FROM internal.base_rows r
    WHERE k.basis >= 0 AND ${OF_SCOPE} AND r.row_key = i.row_key
    LIMIT 1`
}
