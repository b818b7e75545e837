import type { Query } from '../../postgres/read-pool.js'
import type { Range } from '../../runtime/ranges.js'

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
  /** The lowest first. Those above the tip are empty, and count as a part of the tip's. */
  partitions: Range[]
}

/** Where history lies in one snapshot. */
export interface Layout {
  chains: ChainLayout[]
  /** Those of the indexes that were asked about which every partition has. */
  indexes: string[]
}

interface Stored extends ChainLayout {
  tip: number
  indexes?: string[]
}

const LARGEST_GROUP = 32

export async function readLayout(query: Query, indexes: string[]): Promise<Layout> {
  const valid = `, ARRAY(
    SELECT name FROM unnest($1::text[]) name
    WHERE (SELECT indisvalid FROM pg_index WHERE indexrelid = to_regclass(name))
  ) AS indexes`
  const stored = await query<Stored>(
    `SELECT chain, tip, irreversible, NOT snapshots <@ snapshots_with_actions AS "lacksBlockRows",
       names_listed IS TRUE AS "hasNamesListed", (
       SELECT coalesce(json_agg(json_build_object('first', first_block, 'last', last_block) ORDER BY first_block), '[]')
       FROM internal.partitions WHERE chain = p.chain
     ) AS partitions ${indexes.length > 0 ? valid : ''}
     FROM internal.progress p ORDER BY chain`,
    indexes.length > 0 ? [indexes] : [],
  )
  const chains = stored.map(({ tip, indexes: _, partitions: all, ...rest }) => {
    const partitions = all.filter(({ first }, index) => index === 0 || first <= tip)
    const top = partitions.pop()
    if (top) partitions.push({ first: top.first, last: all.at(-1)?.last ?? top.last })
    return { ...rest, partitions }
  })
  return { chains, indexes: stored[0]?.indexes ?? [] }
}

/** The items in ever larger groups, so that a search that ends early asks few partitions, and a long one few times. */
export function* inGrowingGroups<Item>(items: Item[], firstSize = 1): Generator<Item[]> {
  for (let start = 0, size = firstSize; start < items.length; start += size, size = Math.min(2 * size, LARGEST_GROUP))
    yield items.slice(start, start + size)
}
