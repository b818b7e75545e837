import type { ActionRow } from '../store/relations.js'
import type { FeedContent } from './feed.js'

/** An action must fit one name of each list that is given. */
export interface ActionFilter {
  contract?: string[] | undefined
  action?: string[] | undefined
  /** Accounts that authorised it, ran it or were notified of it. */
  account?: string[] | undefined
}

export function matchingActions(chain: string, { contract, action, account }: ActionFilter): FeedContent<ActionRow[]> {
  const matching = `FROM public.actions a WHERE chain = $1 AND block_num BETWEEN $2 AND $3
    AND ($4::text[] IS NULL OR contract = ANY ($4)) AND ($5::text[] IS NULL OR action = ANY ($5))
    AND ($6::text[] IS NULL OR (block_num, global_sequence) IN (
      SELECT block_num, unnest(sequences) FROM internal.account_blocks
      WHERE chain = $1 AND account = ANY ($6) AND block_num BETWEEN $2 AND $3))`
  const names = [contract ?? null, action ?? null, account ?? null]
  return {
    contracts: contract,
    async find(query, { first, last }, limit) {
      const values = [chain, first, last, ...names, limit]
      const rows = await query<{ block_num: number }>(
        `SELECT DISTINCT block_num ${matching} ORDER BY 1 LIMIT $7`,
        values,
      )
      return rows.map(({ block_num }) => block_num)
    },
    read: (query, block) => query(`SELECT * ${matching} ORDER BY global_sequence`, [chain, block, block, ...names]),
  }
}
