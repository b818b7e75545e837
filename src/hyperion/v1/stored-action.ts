import { Refusal } from '../../runtime/refusal.js'

export interface AccountDelta {
  account: string
  delta: string
}

/** Without the fields that are empty, or that follow from its action. */
export interface Notification {
  receiver: string
  action_ordinal: number
  recv_sequence: string
  creator_action_ordinal?: number
  act_digest?: string
  account_ram_deltas?: AccountDelta[]
  account_disk_deltas?: AccountDelta[]
  console?: string
  return_value?: string
}

export interface StoredAction {
  global_sequence: string
  block_num: number
  timestamp: string
  transaction_id: string
  action_ordinal: number
  creator_action_ordinal: number
  contract: string
  action: string
  receiver: string
  authorization: { actor: string; permission: string }[]
  data: unknown
  raw: string | null
  decode_error: string | null
  return_value: unknown
  receipt: {
    act_digest: string
    recv_sequence: string
    auth_sequence: { account: string; sequence: string }[]
    code_sequence: number
    abi_sequence: number
  }
  notifications: Notification[]
  account_ram_deltas: AccountDelta[]
  account_disk_deltas: AccountDelta[] | null
  context_free: boolean | null
  console: string | null
  block: { block_id: string } | null
  parent_action: { action_ordinal: number } | null
}

export const ACTION_FIELDS = `global_sequence block_num timestamp transaction_id action_ordinal creator_action_ordinal
  contract action receiver authorization data raw decode_error return_value receipt notifications account_ram_deltas
  account_disk_deltas context_free console block { block_id } parent_action { action_ordinal }`

export interface Status {
  first_block: number | null
  last_block: number
  irreversible_block: number
  floor_block: number | null
  retained_floor: number
  upgrade_block: number | null
  blocks_without_actions: number[]
}

export const STATUS_FIELD = `sync_status(where: {chain: {_eq: $chain}}) {
  first_block last_block irreversible_block floor_block retained_floor upgrade_block blocks_without_actions
}`

/** Refuses rows from which no exact trace can be made. The engine itself refuses to read an omitted receipt. */
export function requireTraces(actions: StoredAction[], { first_block, upgrade_block }: Status): void {
  const lacking = actions.find((one) => one.creator_action_ordinal === null || !one.notifications || !one.receipt)
  if (!lacking) return
  const [first, last] = [first_block ?? lacking.block_num, Math.max(upgrade_block ?? 0, lacking.block_num)]
  throw new Refusal(
    'history-incomplete',
    `version 0.1.0 stored the blocks ${first} to ${last} without the ordinals and receipts of their traces: ` +
      `run \`shipgraph index --rewrite --from ${first} --to ${last}\``,
  )
}
