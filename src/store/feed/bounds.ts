import type { Query } from '../../postgres/read-pool.js'
import { Ranges } from '../../runtime/ranges.js'
import type { Row } from '../schema/schema.js'
import { readHistory } from '../shards/on-shards.js'

/** Where a chain's history begins and ends. */
export interface Bounds extends Pick<Row<'internal.progress'>, 'tip' | 'tip_id' | 'irreversible' | 'retained_floor'> {
  floor: number
  /** The lowest block that is stored or will be. */
  lowest: number
  /** The blocks whose deltas are omitted, for `Ranges.parse`. */
  without_deltas: string
  /** Likewise, the first blocks of restored nodes, which lack their actions. */
  without_actions: string
}

type BlockId = Pick<Row<'public.blocks'>, 'block_num' | 'block_id'>

/** Undefined until the chain has its first block. */
export async function readBounds(query: Query, chain: string): Promise<Bounds | undefined> {
  const [bounds] = await query<Bounds>(
    `SELECT tip, tip_id, irreversible, retained_floor, floor, without_deltas,
       snapshots - snapshots_with_actions AS without_actions,
       least(
         lower(stored), lower(wanted), (SELECT min(lower(e.wanted)) FROM internal.entry_ranges e WHERE e.chain = $1)
       ) AS lowest
     FROM internal.progress WHERE chain = $1 AND tip > 0`,
    [chain],
  )
  return bounds
}

export function readBlockIds(query: Query, chain: string, nums: number[]): Promise<BlockId[]> {
  return readHistory(query, {
    select: 'SELECT block_num, block_id FROM public.blocks WHERE chain = $1 AND block_num = ANY ($2)',
    values: [chain, nums],
    columns: 'block_num integer, block_id text',
    blocks: Ranges.ofBlocks(nums),
  })
}
