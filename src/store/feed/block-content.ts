// The feed's reads take a `Query` and are fixed texts. Each subscriber makes them for each block, and those that are
// alike share one answer (feed/shared-reads.ts), so building them anew would cost more than running them.

import type { Query } from '../../postgres/read-pool.js'
import type { Range } from '../../runtime/ranges.js'
import type { ActionRow, TableRow } from '../relations.js'

export interface BlockContent {
  actions: ActionRow[]
  table_deltas: (TableRow & { present: boolean })[]
}

const blocksIn = (relation: string): string => `(
  SELECT DISTINCT block_num FROM ${relation} WHERE chain = $1 AND block_num BETWEEN $2 AND $3 ORDER BY 1 LIMIT $4)`

/** The first `limit` blocks of the range that have an action or a delta. */
export async function findBlocksWithContent(
  query: Query,
  chain: string,
  { first, last }: Range,
  limit: number,
): Promise<number[]> {
  const rows = await query<{ block_num: number }>(
    `${blocksIn('public.actions')} UNION ${blocksIn('public.table_deltas')} ORDER BY 1 LIMIT $4`,
    [chain, first, last, limit],
  )
  return rows.map(({ block_num }) => block_num)
}

export async function readBlockContent(query: Query, chain: string, block: number): Promise<BlockContent> {
  const ofBlock = 'WHERE chain = $1 AND block_num = $2'
  return {
    actions: await query(`SELECT * FROM public.actions ${ofBlock} ORDER BY global_sequence`, [chain, block]),
    table_deltas: await query(
      `SELECT * FROM public.table_deltas ${ofBlock} ORDER BY contract, "table", scope, row_key`,
      [chain, block],
    ),
  }
}
