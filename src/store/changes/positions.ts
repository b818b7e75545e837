import type { Query } from '../../postgres/read-pool.js'
import { type Range, Ranges } from '../../runtime/ranges.js'

/** Some blocks of one chain. */
export interface ChainBlocks extends Range {
  chain: string
}

/** How far a chain has come. A snapshot may hold commits whose announcements are still on their way. */
export interface Position {
  chain: string
  tip: number
  irreversible: number
  stored: Ranges
}

export async function readPositions(query: Query): Promise<Position[]> {
  const rows = await query<Omit<Position, 'stored'> & { stored: string }>(
    'SELECT chain, tip, irreversible, stored::text FROM internal.progress ORDER BY chain',
  )
  return rows.map((row) => ({ ...row, stored: Ranges.parse(row.stored) }))
}

/** The id of the newest fork of any chain, or '0'. */
export async function readNewestFork(query: Query): Promise<string> {
  const [row] = await query<{ id: string | null }>('SELECT max(id)::text AS id FROM internal.forks')
  return row?.id ?? '0'
}

/** For each chain, the span of the blocks that the forks after this one have dropped. */
export function readDroppedBlocks(query: Query, afterFork: string): Promise<ChainBlocks[]> {
  return query(
    `SELECT chain, min(first_block) AS first, max(first_block + cardinality(block_ids) - 1) AS last
     FROM internal.forks WHERE id > $1 GROUP BY chain`,
    [afterFork],
  )
}
