import type { Range } from '../../../runtime/ranges.js'
import { literal } from '../../../store/state/typed-fields.js'
import type { Statement } from '../../sql/statement.js'
import type { Window } from '../layout.js'

/** Values for the leading columns of an index, as Postgres writes them. */
export type Key = string[]

export interface Scan {
  statement: Statement
  window: Window
  descending: boolean
}

/**
 * A way to the rows that can match: an index, and the keys to look up in it. It may give more rows than match, but
 * never fewer. Postgres cannot see the keys when it plans, so its choice of index does not vary with its statistics.
 */
export interface Path {
  /**
   * - ordered: a key's rows come in the order of execution, so a scan can stop when it has enough.
   * - bounded: the same, but it reads all of a window before it gives a row.
   * - unordered: a key's rows in a partition must be read all together.
   * - unique: a key has hardly any rows, so no other path can be better.
   */
  kind: 'ordered' | 'bounded' | 'unordered' | 'unique'
  /** Whether Postgres finds this way by itself, from the plain condition. */
  isPlain: boolean
  /** The name of its index, if a database may lack that. */
  optionalIndex?: string | undefined
  /** About how many of its rows lie on one page, if that is more than one. */
  rowsAPage?: number | undefined
  /** The SQL types of a key's values. */
  types: string[]
  /** Set if `where` gives every column of the keys, and they are few. */
  keys: Key[] | undefined
  /** With more keys than this in a partition, the path is not used there. */
  mostKeys: number
  /** Whether it goes through the rows of a relationship. */
  isRelated?: boolean
  /** Whether its keys are the contract and the name of actions. */
  isByName?: boolean
  /** The same path, made to pass over rows that cannot have one of these names. */
  forNames?: ((names: Key[]) => Path) | undefined
  /** A SELECT of the keys that a partition has, each as an array of text. It may give a few that have no rows. */
  presentKeys(scan: Scan): string
  /** A SELECT of the `block_num` of each of a key's rows, at the least cost. `key` has the SQL of its values. */
  entries(scan: Scan, key: string[]): string
  /** A SELECT of a key's rows. Some may lie outside the window. */
  rows(scan: Scan, key: string[]): string
}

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
  kind?: Path['kind']
  mostKeys?: number
  optionalIndex?: string
  rowsAPage?: number
  /** Set if the first two columns are a contract and a name: the relation under which stored_names has those. */
  namesOf?: string
}

const FEW_KEYS = 16

/**
 * Ends a SELECT whose plan is made apart from the statement around it, with no condition pushed into it. A limit that
 * Postgres cannot see makes it expect a tenth of the rows to be read, and so prefer an index to a sort or a full scan.
 */
export const FENCE = 'LIMIT (SELECT NULL::bigint)'

export const directionOf = ({ descending }: Scan): string => (descending ? 'DESC' : 'ASC')

export const inPartition = ({ statement, window }: Scan, row: string): string =>
  statement.inBlocks(`${row}.`, window.chain, [window.partition])

/** The path along a B-tree. */
export function indexPath({ table, columns, position, kind, mostKeys = 1000, namesOf, ...rest }: Index): IndexPath {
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
    const [next] = columns.slice(key.length)
    const order = [...leading(row), ...(next ? [next.sql(row)] : position ? [`${row}.${position}`] : [])]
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
    ...rest,
    isByName: namesOf === 'actions',
    kind: kind ?? (position ? 'ordered' : 'unordered'),
    isPlain: columns.every(({ values }, index) => !values || columns[index - 1]?.values || index === 0),
    types: columns.map(({ type }) => type),
    keys: isGiven && count <= FEW_KEYS ? keys() : undefined,
    mostKeys: isGiven ? Number.POSITIVE_INFINITY : mostKeys,
    presentKeys(scan) {
      const { statement, window } = scan
      const whole = { ...scan, window: { ...window, ...window.partition } }
      const [contracts, names] = columns.map(({ values }) => values)
      const [key, sources]: [string[], string[]] = [[], []]
      const add = (column: KeyColumn): void => {
        const alias = statement.alias()
        sources.push(`${valuesOf(scan, column, key)} ${alias} (value)`)
        key.push(`${alias}.value`)
      }
      // Without the list of names, the index would be asked for one contract or name after another.
      if (namesOf && window.hasNamesListed && columns.length > 1 && !(contracts && names)) {
        if (contracts) add(columns[0] as KeyColumn)
        if (contracts) sources.push(someRowOf(scan, select(whole, key, '')))
        const listed = statement.alias()
        const wanted = names ? `name = ANY (${statement.texts('text', names)})` : contracts && `contract = ${key[0]}`
        sources.push(`LATERAL (
          SELECT contract, name FROM internal.stored_names
          WHERE chain = ${literal(window.chain)} AND relation = ${literal(namesOf)} AND ${wanted ?? 'true'}) ${listed}`)
        key.splice(0, 1, `${listed}.contract`, `${listed}.name`)
      }
      for (const column of columns.slice(key.length)) add(column)
      if (columns.at(-1)?.values) sources.push(someRowOf(scan, select(whole, key, '')))
      return `SELECT ARRAY[${key.map((value) => `${value}::text`).join()}] FROM ${sources.join()}`
    },
    entries: (scan, key) => select(scan, key, 'block_num'),
    rows: (scan, key, list = '*') => select(scan, key, list),
  }
}

/** For a FROM: one row if the SELECT has any. EXISTS would drop the order that chooses its index. */
export const someRowOf = ({ statement }: Scan, select: string): string =>
  `LATERAL (SELECT FROM (${select}) ${statement.alias()} LIMIT 1) ${statement.alias()}`

/** An index by sequence cannot begin at a block, so it begins at a row of the nearest block outside the window. */
function inWindow(scan: Scan, row: string, position: Index['position']): string {
  const { statement, window } = scan
  const { chain, partition, first, last } = window
  if (position === 'block_num') return statement.inBlocks(`${row}.`, chain, [window])
  if (!position || (first === partition.first && last === partition.last)) return inPartition(scan, row)
  const nearest = (blocks: Range, direction: string, otherwise: string): string =>
    blocks.first > blocks.last
      ? `(SELECT ${otherwise})`
      : `coalesce((
          SELECT global_sequence FROM internal.actions WHERE ${statement.inBlocks('', chain, [blocks])}
          ORDER BY block_num ${direction} LIMIT 1), ${otherwise})`
  return `${inPartition(scan, row)} AND ${row}.global_sequence
    BETWEEN ${nearest({ first: partition.first, last: first - 1 }, 'DESC', '0')}
    AND ${nearest({ first: last + 1, last: partition.last }, 'ASC', String(2n ** 63n - 1n))}`
}

/** A SELECT of all that `select` gives for each of the keys. */
export function forEachKey(
  statement: Statement,
  { types }: Path,
  keys: Key[],
  select: (key: string[]) => string,
): string {
  if (types.length === 0) return select([])
  const [key, found] = [statement.alias(), statement.alias()]
  const lists = types.map((type, index) =>
    statement.texts(
      type,
      keys.map((one) => one[index] as string),
    ),
  )
  const names = types.map((_, index) => `value${index}`)
  return `SELECT ${found}.* FROM unnest(${lists.join()}) ${key} (${names.join()}),
    LATERAL (${select(names.map((name) => `${key}.${name}`))}) ${found}`
}
