import type { Query } from '../../postgres/read-pool.js'
import type { Range } from '../../runtime/ranges.js'
import type { ActionRow } from '../relations.js'

/** An action must fit one name of each list that is given. */
export interface ActionFilter {
  contract?: string[] | undefined
  action?: string[] | undefined
  /** Accounts that authorised it, ran it or were notified of it. */
  account?: string[] | undefined
}

/** The actions of a chain ($1) in a range of blocks ($2, $3) that fit the lists of a filter ($4 to $6). */
const MATCHING = `FROM public.actions a WHERE chain = $1 AND block_num BETWEEN $2 AND $3
  AND ($4::text[] IS NULL OR contract = ANY ($4)) AND ($5::text[] IS NULL OR action = ANY ($5))
  AND ($6::text[] IS NULL OR (block_num, global_sequence) IN (
    SELECT block_num, unnest(sequences) FROM internal.account_blocks
    WHERE chain = $1 AND account = ANY ($6) AND block_num BETWEEN $2 AND $3))`

const listsOf = ({ contract, action, account }: ActionFilter): (string[] | null)[] => [
  contract ?? null,
  action ?? null,
  account ?? null,
]

/** The first `limit` blocks of the range that have a matching action. */
export async function findBlocksWithMatches(
  query: Query,
  chain: string,
  filter: ActionFilter,
  { first, last }: Range,
  limit: number,
): Promise<number[]> {
  const values = [chain, first, last, ...listsOf(filter), limit]
  const rows = await query<{ block_num: number }>(`SELECT DISTINCT block_num ${MATCHING} ORDER BY 1 LIMIT $7`, values)
  return rows.map(({ block_num }) => block_num)
}

export function readMatches(query: Query, chain: string, filter: ActionFilter, block: number): Promise<ActionRow[]> {
  return query(`SELECT * ${MATCHING} ORDER BY global_sequence`, [chain, block, block, ...listsOf(filter)])
}
