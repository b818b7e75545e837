import type { ActionRow, TableRow } from '../store/relations.js'
import type { FeedContent } from './feed.js'

export interface BlockContent {
  actions: ActionRow[]
  table_deltas: (TableRow & { present: boolean })[]
}

/** All that is stored of each block. */
export function wholeBlocks(chain: string): FeedContent<BlockContent> {
  const inRange = (relation: string): string =>
    `(SELECT DISTINCT block_num FROM public.${relation} WHERE chain = $1 AND block_num BETWEEN $2 AND $3 ORDER BY 1 LIMIT $4)`
  return {
    async find(query, { first, last }, limit) {
      const rows = await query<{ block_num: number }>(
        `${inRange('actions')} UNION ${inRange('table_deltas')} ORDER BY 1 LIMIT $4`,
        [chain, first, last, limit],
      )
      return rows.map(({ block_num }) => block_num)
    },
    read: async (query, block) => ({
      actions: await query(
        'SELECT * FROM public.actions WHERE chain = $1 AND block_num = $2 ORDER BY global_sequence',
        [chain, block],
      ),
      table_deltas: await query(
        'SELECT * FROM public.table_deltas WHERE chain = $1 AND block_num = $2 ORDER BY contract, "table", scope, row_key',
        [chain, block],
      ),
    }),
  }
}

/** A row as JSON, with its bytes in hex as GraphQL has them. */
export const rowJson = (row: { raw: Buffer | null }, more: object = {}): string =>
  JSON.stringify({ ...more, ...row, raw: row.raw?.toString('hex') ?? null })
