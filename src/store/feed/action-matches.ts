import type { Query } from '../../postgres/read-pool.js'
import { Ranges } from '../../runtime/ranges.js'
import type { ActionRow } from '../relations.js'
import { columnsOf, readHistory } from '../shards/on-shards.js'

/** An action must fit one name of each list that is given. */
export interface ActionFilter {
  contract?: string[] | undefined
  action?: string[] | undefined
  /** Accounts that authorised it, ran it or were notified of it. */
  account?: string[] | undefined
}

export function readMatches(query: Query, chain: string, filter: ActionFilter, block: number): Promise<ActionRow[]> {
  // Inside coalesce, the names cannot lead Postgres to their index, which holds those of every block.
  return readHistory(query, {
    select: `SELECT * FROM public.actions WHERE chain = $1 AND block_num = $2
       AND coalesce(contract = ANY ($3), true) AND coalesce(action = ANY ($4), true)
       AND ($5::text[] IS NULL OR global_sequence IN (
         SELECT unnest(sequences) FROM internal.account_blocks
         WHERE chain = $1 AND block_num = $2 AND account = ANY ($5)))
     ORDER BY global_sequence`,
    values: [chain, block, filter.contract ?? null, filter.action ?? null, filter.account ?? null],
    columns: columnsOf('public.actions'),
    blocks: Ranges.ofBlocks([block]),
  })
}
