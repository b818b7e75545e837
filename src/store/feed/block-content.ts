// The feed's reads take a `Query` and are fixed texts. Each subscriber makes them for each block, and those that are
// alike share one answer (feed/shared-reads.ts), so building them anew would cost more than running them.

import type { Query } from '../../postgres/read-pool.js'
import type { Range } from '../../runtime/ranges.js'
import type { ActionRow, TableRow } from '../relations.js'

export interface BlockContent {
  actions: ActionRow[]
  table_deltas: (TableRow & { present: boolean })[]
}

/** The first `limit` blocks of the range in which the relation has a row. It reads one entry of the index for each. */
export async function findBlocksWithRows(
  query: Query,
  relation: keyof BlockContent,
  chain: string,
  { first, last }: Range,
  limit: number,
): Promise<number[]> {
  const next = (condition: string): string => `(
    SELECT block_num FROM public.${relation} WHERE chain = $1 AND block_num BETWEEN $2 AND $3 AND ${condition}
    ORDER BY block_num LIMIT 1)`
  const rows = await query<{ num: number }>(
    `WITH RECURSIVE found (num) AS (
       SELECT ${next('true')} UNION ALL SELECT ${next('block_num > num')} FROM found WHERE num < $3)
     SELECT num FROM found WHERE num IS NOT NULL LIMIT $4`,
    [chain, first, last, limit],
  )
  return rows.map(({ num }) => num)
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
