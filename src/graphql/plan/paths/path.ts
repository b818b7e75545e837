import type { Statement } from '../../sql/statement.js'
import { inWholePartition, type Window } from '../layout.js'
import type { NameFilter } from '../names.js'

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
  /** Set if its keys begin with a contract and a name. Where those are listed, `presentKeys` is given them. */
  names?: NameFilter
  /** Whether it is of no use unless they are listed. */
  needsNames?: boolean
  /** Whether its keys are the contract and the name of actions. */
  isByName?: boolean
  /** The same path, made to pass over rows that cannot have one of these names. */
  forNames?: ((names: Key[]) => Path) | undefined
  /** Whether `presentKeys` repeats a key for each of its rows, until they are more than FEW_ROWS. */
  countsRows?: boolean
  /** A SELECT of the keys that a partition has, each as an array of text. */
  presentKeys(scan: Scan, names: Key[] | undefined): string
  /** A SELECT of the `block_num` of each of a key's rows, at the least cost. `key` has the SQL of its values. */
  entries(scan: Scan, key: string[]): string
  /** A SELECT of a key's rows. Some may lie outside the window. */
  rows(scan: Scan, key: string[]): string
}

/** To read so many rows costs less than to ask which path is the cheapest. */
export const FEW_ROWS = 3

export const directionOf = ({ descending }: Scan): string => (descending ? 'DESC' : 'ASC')

export const inPartition = ({ statement, window }: Scan, row: string): string =>
  inWholePartition(statement, `${row}.`, window.chain, window.partition)

/** For a FROM: the first rows of a SELECT, with no columns. EXISTS would drop the order that chooses its index. */
export const someRowsOf = ({ statement }: Scan, select: string, most = 1): string =>
  `LATERAL (SELECT FROM (${select}) ${statement.alias()} LIMIT ${most}) ${statement.alias()}`

/** A path that reads a key's rows all together. `select` gives the SELECT of a list of columns of those rows. */
export const unorderedPath = (
  types: string[],
  keys: Key[],
  select: (scan: Scan, key: string[], columns: string) => string,
): Path => ({
  kind: 'unordered',
  isPlain: true,
  types,
  keys,
  mostKeys: Number.POSITIVE_INFINITY,
  countsRows: keys.length <= FEW_ROWS,
  presentKeys(scan) {
    const rowsOf = (key: string[]): string =>
      someRowsOf(scan, select(scan, key, ''), this.countsRows ? FEW_ROWS + 1 : 1)
    if (types.length === 0) return `SELECT '{}'::text[] FROM ${rowsOf([])}`
    const { source, key } = listOf(scan.statement, types, keys)
    return `SELECT ARRAY[${key.map((value) => `${value}::text`).join()}] FROM ${source}, ${rowsOf(key)}`
  },
  entries: (scan, key) => select(scan, key, 'block_num'),
  rows: (scan, key) => select(scan, key, '*'),
})

/** A SELECT of all that `select` gives for each of the keys. */
export function forEachKey(
  statement: Statement,
  { types }: Path,
  keys: Key[],
  select: (key: string[]) => string,
): string {
  if (types.length === 0) return select([])
  const found = statement.alias()
  const { source, key } = listOf(statement, types, keys)
  return `SELECT ${found}.* FROM ${source}, LATERAL (${select(key)}) ${found}`
}

/** For a FROM: a row for each key. `key` has the SQL of its values. */
export function listOf(statement: Statement, types: string[], keys: Key[]): { source: string; key: string[] } {
  const alias = statement.alias()
  const column = (index: number): string[] => keys.map((one) => one[index] as string)
  const lists = types.map((type, index) => statement.texts(type, column(index)))
  const names = types.map((_, index) => `value${index}`)
  return { source: `unnest(${lists.join()}) ${alias} (${names.join()})`, key: names.map((name) => `${alias}.${name}`) }
}
