import type { Range } from '../../../runtime/ranges.js'
import { FENCE } from '../../sql/statement.js'
import { inChain } from '../layout.js'
import { directionOf, inPartition, type Key, listOf, type Path, type Scan, someRowsOf } from './path.js'

export interface IndexPath extends Path {
  rows(scan: Scan, key: string[], columns?: string): string
}

export interface KeyColumn {
  sql(row: string): string
  type: string
  /** Undefined: any. The index is then asked for one value after another. */
  values: string[] | undefined
}

export interface Index {
  table: string
  columns: KeyColumn[]
  /** The column that follows them, by which a key's rows are in order. */
  position?: 'global_sequence' | 'block_num'
  /** How many keys may be found by asking the index. */
  mostKeys?: number
}

const FEW_KEYS = 16

/** The path along a B-tree. */
export function indexPath({ table, columns, position, mostKeys = 1000 }: Index): IndexPath {
  const isGiven = columns.every(({ values }) => values)
  const count = columns.reduce((product, { values }) => product * (values?.length ?? 0), 1)
  const keys = (): Key[] =>
    columns.reduce<Key[]>((all, { values = [] }) => all.flatMap((key) => values.map((one) => [...key, one])), [[]])

  // With `= ANY`, Postgres does not know that the first column has one value. Only this index then gives the order.
  const equalities = (row: string, key: string[]): string[] =>
    key.map((value, index) => `${columns[index]?.sql(row)} = ${index === 0 ? `ANY (ARRAY[${value}])` : value}`)
  const leading = (row: string): string[] => columns.slice(0, 1).map(({ sql }) => sql(row))

  function select(scan: Scan, key: string[], list: string): string {
    const row = scan.statement.alias()
    const order = [...leading(row), ...(position ? [`${row}.${position}`] : [])]
    return `SELECT ${list} FROM ${table} ${row}
      WHERE ${[inWindow(scan, row, position), ...equalities(row, key)].join(' AND ')}
      ORDER BY ${order.map((column) => `${column} ${directionOf(scan)}`).join()} ${FENCE}`
  }

  function valuesOf(scan: Scan, { sql, type, values }: KeyColumn, prefix: string[]): string {
    if (values) return `unnest(${scan.statement.texts(type, values)})`
    const row = scan.statement.alias()
    const next = (condition: string): string => `(
      SELECT ${sql(row)} FROM ${table} ${row}
      WHERE ${[inPartition(scan, row), ...equalities(row, prefix), condition].join(' AND ')}
      ORDER BY ${[...new Set([...leading(row), sql(row)])].join()} LIMIT 1)`
    return `LATERAL (
      WITH RECURSIVE seen (value) AS (
        SELECT ${next('true')} UNION ALL SELECT ${next(`${sql(row)} > seen.value`)} FROM seen WHERE value IS NOT NULL)
      SELECT value FROM seen WHERE value IS NOT NULL)`
  }

  return {
    kind: position ? 'ordered' : 'unordered',
    isPlain: columns.every(({ values }, index) => !values || columns[index - 1]?.values || index === 0),
    types: columns.map(({ type }) => type),
    keys: isGiven && count <= FEW_KEYS ? keys() : undefined,
    mostKeys: isGiven ? Number.POSITIVE_INFINITY : mostKeys,
    presentKeys(scan, names) {
      const { source, key } = names ? listOf(scan.statement, ['text', 'text'], names) : { source: [], key: [] }
      const [sources, values] = [[source].flat(), [...key]]
      for (const column of columns.slice(key.length)) {
        const alias = scan.statement.alias()
        sources.push(`${valuesOf(scan, column, values)} ${alias} (value)`)
        values.push(`${alias}.value`)
      }
      if (columns.at(-1)?.values) sources.push(someRowsOf(scan, select(scan, values, '')))
      return `SELECT ARRAY[${values.map((value) => `${value}::text`).join()}] FROM ${sources.join()}`
    },
    entries: (scan, key) => select(scan, key, 'block_num'),
    rows: (scan, key, list = '*') => select(scan, key, list),
  }
}

/** An index by sequence cannot begin at a block, so it begins at a row of the nearest block outside the window. */
function inWindow(scan: Scan, row: string, position: Index['position']): string {
  const { statement, window } = scan
  const { chain, partition, first, last } = window
  const within = (prefix: string, blocks: Range): string =>
    `${inChain(prefix, chain)} AND ${prefix}block_num BETWEEN ${blocks.first} AND ${blocks.last}
     ${statement.alsoOnShard(prefix, chain, [blocks])}`
  if (position === 'block_num') return within(`${row}.`, window)
  if (!position || (first === partition.first && last === partition.last)) return inPartition(scan, row)
  const nearest = (blocks: Range, direction: string, otherwise: string): string =>
    blocks.first > blocks.last
      ? `(SELECT ${otherwise})`
      : `coalesce((
          SELECT global_sequence FROM internal.actions WHERE ${within('', blocks)}
          ORDER BY block_num ${direction} LIMIT 1), ${otherwise})`
  return `${inPartition(scan, row)} AND ${row}.global_sequence
    BETWEEN ${nearest({ first: partition.first, last: first - 1 }, 'DESC', '0')}
    AND ${nearest({ first: last + 1, last: partition.last }, 'ASC', String(2n ** 63n - 1n))}`
}

/** The column as an index has it that keeps only so many characters. */
export const prefixOf = ({ sql, type, values }: KeyColumn, length: number): KeyColumn => ({
  type,
  sql: (row) => `left(${sql(row)}, ${length})`,
  values: values && [...new Set(values.map((value) => [...value].slice(0, length).join('')))],
})
