import type { Generated } from 'kysely'

/** The public relations as Kysely sees them. pg gives 64-bit numbers as strings. */
export interface Relations {
  blocks: BlockRow
  transactions: TransactionRow
  actions: ActionRow
  table_rows: TableRow
  table_deltas: TableRow & { present: boolean }
  block_gaps: GapRow
  sync_status: SyncStatusRow
  chains: { chain_name: string; chain_id: string; rpc_endpoint: string }
  manifests: { app_id: string; app_name: string; description: string; url: string }
}

export interface BlockRow {
  chain: string
  block_num: number
  block_id: string
  previous: string | null
  timestamp: Date
  producer: string
  irreversible: Generated<boolean>
}

export interface TransactionRow {
  chain: string
  transaction_id: string
  block_num: number
  cpu_usage_us: number | null
  net_usage_words: number | null
  net_usage: number | null
}

/** Contract data. When it cannot be decoded, `data` is `{}` and the other two say what it was and why. */
export interface Payload {
  data: unknown
  raw: Buffer | null
  decode_error: string | null
}

export interface ActionRow extends Payload {
  chain: string
  global_sequence: string
  block_num: number
  timestamp: Date
  transaction_id: string
  action_ordinal: number
  parent: string
  contract: string
  action: string
  receiver: string
  authorization: { actor: string; permission: string }[]
  notified: string[]
  return_value: unknown
  receipt: unknown
  account_ram_deltas: unknown
  account_disk_deltas: unknown
  context_free: boolean | null
  console: string | null
}

export interface TableRow extends Payload {
  chain: string
  contract: string
  table: string
  scope: string
  row_key: string
  primary_key: string
  payer: string | null
  block_num: number
}

export interface GapRow {
  chain: string
  first_block: number
  last_block: number
  reason: 'missing' | 'unavailable' | 'skipped'
  contract: string | null
}

export interface SyncStatusRow {
  chain: string
  head_block: number
  irreversible_block: number
  first_block: number | null
  last_block: number | null
  last_block_id: string | null
  lag_blocks: number
  floor_block: number | null
  retained_floor: number
  lower_bound: number
  updated_at: Date | null
}
