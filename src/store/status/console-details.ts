import type { Query } from '../../postgres/read-pool.js'
import { readHistory } from '../shards/on-shards.js'

/** What the console shows beside the state of the chain. */
export interface ConsoleDetails {
  whitelist: { app_name: string; contract: string; actions: Rule[]; tables: Rule[]; history_ready: boolean }[]
  backfilling: { first_block: number; last_block: number }[]
  forks: { happened_at: Date; first_block: number; depth: number }[]
  /** Null if history was not to be read. */
  decode_errors: { block_num: number; contract: string; name: string; decode_error: string }[] | null
}

/** The name of an action or a table, alone or with a filter. */
export type Rule = string | { action?: string; table?: string }

/** No index finds decode errors, so only the newest blocks are searched. */
const RECENT_BLOCKS = 240
const RECENT_ROWS = 5

const WHITELIST = `
  SELECT app_name, contract, actions, tables, history_ready
  FROM public.whitelists JOIN public.manifests USING (app_id)
  WHERE chain = $1
  ORDER BY app_name, contract`

const BACKFILLING = `
  SELECT lower(blocks) AS first_block, upper(blocks) - 1 AS last_block
  FROM internal.leases
  WHERE chain = $1 AND NOT isempty(blocks) AND renewed_at + timeout > now()`

const FORKS = `
  SELECT happened_at, first_block, cardinality(block_ids) AS depth
  FROM internal.forks
  WHERE chain = $1
  ORDER BY id DESC LIMIT ${RECENT_ROWS}`

const NEWEST_ERRORS = `ORDER BY block_num DESC, contract, name LIMIT ${RECENT_ROWS}`
const DECODE_ERRORS = `
  SELECT block_num, contract, action AS name, decode_error FROM public.actions
  WHERE chain = $1 AND block_num > $2 AND decode_error IS NOT NULL
  UNION ALL
  SELECT block_num, contract, "table", decode_error FROM public.table_deltas
  WHERE chain = $1 AND block_num > $2 AND decode_error IS NOT NULL
  ${NEWEST_ERRORS}`

/** Without `lastBlock`, it reads no history. */
export async function readConsoleDetails(query: Query, chain: string, lastBlock?: number): Promise<ConsoleDetails> {
  return {
    whitelist: await query(WHITELIST, [chain]),
    backfilling: await query(BACKFILLING, [chain]),
    forks: await query(FORKS, [chain]),
    decode_errors:
      lastBlock === undefined
        ? null
        : await readHistory(query, {
            select: DECODE_ERRORS,
            values: [chain, lastBlock - RECENT_BLOCKS],
            columns: 'block_num integer, contract text COLLATE "C", name text COLLATE "C", decode_error text',
            merge: NEWEST_ERRORS,
          }),
  }
}
