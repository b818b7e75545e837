import type { Query } from '../../postgres/read-pool.js'
import { type Range, Ranges } from '../../runtime/ranges.js'
import { literal } from '../../store/state/typed-fields.js'
import type { Statement } from '../sql/statement.js'

/** Blocks of one partition. Postgres plans, locks and reads only that one, if their bounds are constants. */
export interface Window extends Range {
  chain: string
  partition: Range
  hasNamesListed: boolean
}

export interface ChainLayout {
  chain: string
  irreversible: number
  /** Whether some stored block has no row in `blocks`, as the first of a restored node has not. */
  lacksBlockRows: boolean
  /** Whether internal.stored_names is complete. */
  hasNamesListed: boolean
  /** The lowest first. Those that are made ahead of the tip are left out. */
  partitions: Range[]
}

/** Where history lies in one snapshot. */
export interface Layout {
  chains: ChainLayout[]
  /** Those of the indexes that were asked about which every partition has. */
  indexes: string[]
}

const LARGEST_GROUP = 32
const [MANY_WINDOWS, NARROW_WINDOW] = [32, 16]

/** Whether the windows are so many and so narrow, as after a long `_in`, that none is worth a statement of its own. */
export const areScattered = (windows: Window[]): boolean =>
  Ranges.of(windows).parts.length > MANY_WINDOWS && Ranges.of(windows).size <= NARROW_WINDOW * windows.length

/**
 * A range in a form that rules out other partitions, and tempts Postgres to no index. A new partition has no
 * statistics, and there an equality or a BETWEEN is taken to leave one row in 200, though it leaves them all.
 */
const loosely = (column: string, least: string | number, most: string | number): string =>
  `(${column} >= ${least} OR ${column} > ${least}) AND (${column} <= ${most} OR ${column} < ${most})`

export const inChain = (prefix: string, chain: string): string =>
  loosely(`${prefix}chain`, literal(chain), literal(chain))

export const inWholePartition = (statement: Statement, prefix: string, chain: string, { first, last }: Range): string =>
  `${inChain(prefix, chain)} AND ${loosely(`${prefix}block_num`, first, last)}
   ${statement.alsoOnShard(prefix, chain, [{ first, last }])}`

export async function readLayout(query: Query, indexes: string[]): Promise<Layout> {
  const valid = `, ARRAY(
    SELECT name FROM unnest($1::text[]) name
    WHERE (SELECT indisvalid FROM pg_index WHERE indexrelid = to_regclass(name))) AS indexes`
  const chains = await query<ChainLayout & Partial<Layout>>(
    `SELECT chain, irreversible, NOT snapshots <@ snapshots_with_actions AS "lacksBlockRows",
       chain IN (TABLE internal.chains_with_names) AS "hasNamesListed",
       to_json(ARRAY(
         SELECT json_build_object('first', first_block, 'last', last_block) FROM internal.partitions
         WHERE chain = p.chain AND (first_block <= tip OR tip = 0) ORDER BY first_block
       )) AS partitions ${indexes.length > 0 ? valid : ''}
     FROM internal.progress p ORDER BY chain`,
    indexes.length > 0 ? [indexes] : [],
  )
  return { chains, indexes: chains[0]?.indexes ?? [] }
}

/** The items in ever larger groups, so that a search that ends early asks few partitions, and a long one few times. */
export function* inGrowingGroups<Item>(items: Item[], firstSize = 1, largest = LARGEST_GROUP): Generator<Item[]> {
  for (let start = 0, size = firstSize; start < items.length; start += size, size = Math.min(2 * size, largest))
    yield items.slice(start, start + size)
}
