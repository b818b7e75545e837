// The feed's reads take a `Query` and are fixed texts. Each subscriber makes them for each block, and those that are
// alike share one answer (feed/shared-reads.ts), so building them anew would cost more than running them.

import type { Query } from '../../postgres/read-pool.js'
import { type Range, Ranges } from '../../runtime/ranges.js'
import type { ActionRow, TableRow } from '../relations.js'
import { columnsOf, readHistory } from '../shards/on-shards.js'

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
  const rows = await readHistory<{ num: number }>(query, {
    select: `WITH RECURSIVE found (num) AS (
       SELECT ${next('true')} UNION ALL SELECT ${next('block_num > num')} FROM found WHERE num < $3)
     SELECT num FROM found WHERE num IS NOT NULL LIMIT $4`,
    values: [chain, first, last, limit],
    columns: 'num integer',
    blocks: Ranges.span(first, last),
    merge: `ORDER BY num LIMIT ${limit}`,
  })
  return rows.map(({ num }) => num)
}

export async function readBlockContent(query: Query, chain: string, block: number): Promise<BlockContent> {
  const read = <Row>(relation: `public.${keyof BlockContent}`, order: string): Promise<Row[]> =>
    readHistory(query, {
      select: `SELECT * FROM ${relation} WHERE chain = $1 AND block_num = $2 ORDER BY ${order}`,
      values: [chain, block],
      columns: columnsOf(relation),
      blocks: Ranges.ofBlocks([block]),
    })
  return {
    actions: await read('public.actions', 'global_sequence'),
    table_deltas: await read('public.table_deltas', 'contract, "table", scope, row_key'),
  }
}
