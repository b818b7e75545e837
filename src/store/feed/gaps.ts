import type { Query } from '../../postgres/read-pool.js'
import type { ChainBlocks } from '../changes/positions.js'
import type { GapRow } from '../relations.js'

/**
 * An entry's start_block can bring in blocks from under the floor. The contracts that start at the floor were not
 * looked for in those blocks, so to their readers the blocks are a gap.
 */
const UNDER_THE_FLOOR = `
  SELECT chain, lower(gap), upper(gap) - 1, 'skipped', contract
  FROM (
    SELECT chain, contract, range_agg(wanted + covered) AS sought FROM internal.entry_ranges
    GROUP BY chain, contract HAVING min(start_block) = 0
  ) entries
  JOIN internal.progress USING (chain), unnest(internal.span(retained_floor, tip) - sought) gap`

/** The gaps of a chain ($1) that reach a block ($2), and that matter to some contracts ($3; null for all). */
const GAPS = `SELECT * FROM (TABLE public.block_gaps UNION ALL ${UNDER_THE_FLOOR}) gaps
  WHERE chain = $1 AND last_block >= $2
    AND (contract IS NULL OR contract = '*' OR coalesce(contract = ANY ($3), true))`

/** The first gap that a reader of the contracts meets from `first` on. One that will not be filled comes first. */
export async function findNextGap(
  query: Query,
  chain: string,
  first: number,
  contracts: string[] | undefined,
): Promise<GapRow | undefined> {
  const [gap] = await query<GapRow>(
    `${GAPS} ORDER BY greatest(first_block, $2), reason = 'missing', contract NULLS FIRST LIMIT 1`,
    [chain, first, contracts ?? null],
  )
  return gap
}

/** The gaps from `first` on that are not being filled. */
export function listLastingGaps(
  query: Query,
  chain: string,
  first: number,
  contracts: string[] | undefined,
): Promise<GapRow[]> {
  return query(`${GAPS} AND reason <> 'missing'`, [chain, first, contracts ?? null])
}

/** The gaps of all chains that the janitor is to fill. */
export function listGapsBeingFilled(query: Query): Promise<(ChainBlocks & Pick<GapRow, 'contract'>)[]> {
  return query(
    `SELECT chain, first_block AS first, last_block AS last, contract FROM public.block_gaps WHERE reason = 'missing'`,
  )
}
