// An action in each of Hyperion's three shapes. What is not stored is left out, and never guessed: a row of the first
// release lacks its creator's ordinal and its notifications' counters, and with OMIT=receipts a row has no counters.

import { json, type Schema } from '../api/schema.js'
import { shownData, withoutLongTexts } from './action-data.js'

/** The GraphQL selection that gives an ActionRow. */
export const ACTION_FIELDS = `
  global_sequence block_num timestamp transaction_id action_ordinal creator_action_ordinal parent
  contract action receiver authorization notified data raw decode_error account_ram_deltas context_free
  receipt(null_if_omitted: true) notifications(null_if_omitted: true)
  block { block_id producer } transaction { cpu_usage_us net_usage_words }`

export interface ActionRow {
  global_sequence: string
  block_num: number
  timestamp: string
  transaction_id: string
  action_ordinal: number
  creator_action_ordinal: number | null
  parent: string
  contract: string
  action: string
  receiver: string
  authorization: { actor: string; permission: string }[]
  notified: string[]
  data: unknown
  raw: string | null
  decode_error: string | null
  account_ram_deltas: { account: string; delta: string | number }[] | null
  context_free: boolean | null
  receipt: {
    recv_sequence: string
    auth_sequence: { account: string; sequence: string }[]
    code_sequence: number
    abi_sequence: number
  } | null
  notifications: { recv_sequence?: string }[] | null
  block: { block_id: string | null; producer: string } | null
  transaction: { cpu_usage_us: number | null; net_usage_words: number | null } | null
}

/** Hyperion gives counters as numbers in a list of actions, and as strings in a transaction. */
type Spelling = (counter: string | number | bigint) => string | number

/** In UTC, with milliseconds and no Z. */
export const timeOf = (timestamp: string): string => new Date(timestamp).toISOString().slice(0, -1)

const receiversOf = ({ receiver, notified }: ActionRow): string[] => [receiver, ...notified]

function dataOf({ contract, action, data, raw, decode_error }: ActionRow, noBinary = false): unknown {
  const shown = decode_error === null ? shownData(contract, action, data ?? {}) : (raw ?? '').toUpperCase()
  return noBinary ? withoutLongTexts(shown) : shown
}

/**
 * Notifications run right after their action, and each counts once more for every authorization. Undefined unless all
 * receipts are known: some of them would pass for all, and clients refuse one that lacks a counter.
 */
function receiptsOf(row: ActionRow, spell: Spelling): object[] | undefined {
  const { receipt, notifications, notified, authorization } = row
  const received = [receipt, ...notified.map((_, index) => notifications?.[index])].map((one) => one?.recv_sequence)
  if (!receipt || !received.every((one) => typeof one === 'string')) return undefined
  const usesOf = (account: string): number => authorization.filter(({ actor }) => actor === account).length
  return receiversOf(row).map((receiver, place) => ({
    receiver,
    global_sequence: spell(BigInt(row.global_sequence) + BigInt(place)),
    recv_sequence: spell(received[place] as string),
    auth_sequence: receipt.auth_sequence.map(({ account, sequence }) => ({
      account,
      sequence: spell(BigInt(sequence) + BigInt(place * usesOf(account))),
    })),
  }))
}

function commonFields(row: ActionRow, spell: Spelling, noBinary?: boolean) {
  const timestamp = timeOf(row.timestamp)
  const billed = row.action_ordinal === 1 ? row.transaction : undefined
  const ramDeltas = row.account_ram_deltas?.map(({ account, delta }) => ({ account, delta: spell(delta) }))
  return {
    '@timestamp': timestamp,
    timestamp,
    block_num: row.block_num,
    block_id: row.block?.block_id ?? undefined,
    trx_id: row.transaction_id,
    act: { account: row.contract, name: row.action, authorization: row.authorization, data: dataOf(row, noBinary) },
    receipts: receiptsOf(row, spell),
    account_ram_deltas: ramDeltas?.length ? ramDeltas : undefined,
    cpu_usage_us: billed?.cpu_usage_us ?? undefined,
    net_usage_words: billed?.net_usage_words ?? undefined,
    global_sequence: Number(row.global_sequence),
    producer: row.block?.producer,
    action_ordinal: row.action_ordinal,
    creator_action_ordinal: row.creator_action_ordinal ?? (row.parent === '0' ? 0 : undefined),
  }
}

/** As get_actions and get_account give it. */
export function listedAction(row: ActionRow, noBinary = false) {
  const action = commonFields(row, Number, noBinary)
  return { ...action, notified: action.receipts ? undefined : receiversOf(row) }
}

/** As get_transaction and the stream give it. */
export const tracedAction = (row: ActionRow) => ({
  ...commonFields(row, String),
  context_free: row.context_free ?? undefined,
  elapsed: '0',
  code_sequence: row.receipt?.code_sequence,
  abi_sequence: row.receipt?.abi_sequence,
  notified: receiversOf(row),
})

/** `lib` is the last irreversible block, if the client asked about it. */
export const simpleAction = (row: ActionRow, noBinary: boolean, lib: number | undefined) => ({
  block: row.block_num,
  irreversible: lib === undefined ? undefined : row.block_num <= lib,
  timestamp: timeOf(row.timestamp),
  transaction_id: row.transaction_id,
  actors: row.authorization.map(({ actor, permission }) => `${actor}@${permission}`).join(),
  notified: receiversOf(row).join(),
  contract: row.contract,
  action: row.action,
  data: dataOf(row, noBinary),
})

const DATA = json.anything('The decoded data, or its bytes in hex if it cannot be decoded.')
const RECEIVERS = json.array(json.string(), 'The contract, and each account that was notified.')

function actionSchema(counter: Schema, always: Record<string, Schema>, sometimes: Record<string, Schema>): Schema {
  const receipt = json.object({
    receiver: json.string(),
    global_sequence: counter,
    recv_sequence: counter,
    auth_sequence: json.array(json.object({ account: json.string(), sequence: counter })),
  })
  const authorization = json.array(json.object({ actor: json.string(), permission: json.string() }))
  return json.object(
    {
      '@timestamp': json.string(),
      timestamp: json.string('The time of its block, in UTC.'),
      block_num: json.integer(),
      trx_id: json.string(),
      act: json.object({ account: json.string(), name: json.string(), authorization, data: DATA }),
      global_sequence: json.integer(),
      action_ordinal: json.integer(),
      ...always,
    },
    {
      block_id: json.string(),
      producer: json.string(),
      creator_action_ordinal: json.integer('Left out of an inline action that version 0.1.0 stored.'),
      receipts: json.array(receipt, "The contract's, then one for each notification. Left out unless all are stored."),
      account_ram_deltas: json.array(json.object({ account: json.string(), delta: counter })),
      cpu_usage_us: json.integer("Only in a transaction's first action."),
      net_usage_words: json.integer("Only in a transaction's first action."),
      ...sometimes,
    },
  )
}

export const LISTED_ACTION = actionSchema(json.integer(), {}, { notified: RECEIVERS })

export const TRACED_ACTION = actionSchema(
  json.string(),
  { elapsed: json.string('Always 0.'), notified: RECEIVERS },
  {
    context_free: json.boolean(),
    code_sequence: json.integer(),
    abi_sequence: json.integer(),
    signatures: json.array(json.string(), 'Only in the first, and only if the RPC node gives the block.'),
    inline_count: json.integer('Only in the first: how many more actions and notifications the answer has.'),
    inline_filtered: json.boolean('Only in the first: whether the whitelist may have left out some actions.'),
  },
)

export const SIMPLE_ACTION = json.object(
  {
    block: json.integer(),
    timestamp: json.string(),
    transaction_id: json.string(),
    actors: json.string('Such as alice@active,bob@owner.'),
    notified: json.string('The contract, and each account that was notified, with commas.'),
    contract: json.string(),
    action: json.string(),
    data: DATA,
  },
  { irreversible: json.boolean('Only with checkLib.') },
)
