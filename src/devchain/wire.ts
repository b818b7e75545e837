import type { AbiDefinition } from '../antelope/abi.js'
import { actionDigest } from '../antelope/action-digest.js'
import { Encoder, packAbi } from '../antelope/encoder.js'
import { SHIP_ABI } from './abis.js'
import type { DevBlock } from './dev-chain.js'
import { abiCalled, type DevTrace, named } from './ledger.js'

const encoders = new WeakMap<AbiDefinition, Encoder>()
const NO_HASH = '0'.repeat(64)

/** What is the same in every block, and in every transaction. */
export const HEADER = {
  producer: 'eosio',
  confirmed: 0,
  transaction_mroot: NO_HASH,
  action_mroot: NO_HASH,
  schedule_version: 0,
}
export const NO_SIGNATURE = Buffer.alloc(66)
export const USAGE = { cpu_usage_us: 150, net_usage_words: 16 }

export function encode(abi: AbiDefinition, type: string, value: unknown): Buffer {
  if (!encoders.has(abi)) encoders.set(abi, new Encoder(abi))
  return (encoders.get(abi) as Encoder).encode(type, value)
}

export const isoTime = (ms: number): string => new Date(ms).toISOString().slice(0, -1)
export const abiBytes = (abi: AbiDefinition | null | undefined): Buffer => (abi ? packAbi(abi) : Buffer.alloc(0))
export const valueBytes = (abi: AbiDefinition, type: string, values: unknown[]): Buffer =>
  encode(abi, type, named(abi, type, values))

export function blockBytes({ timeMs, previous }: DevBlock): Buffer {
  return encode(SHIP_ABI, 'signed_block', {
    ...HEADER,
    timestamp: isoTime(timeMs),
    previous,
    header_extensions: [],
    producer_signature: NO_SIGNATURE,
    transactions: [],
    block_extensions: [],
  })
}

export function traceBytes({ transactions }: DevBlock): Buffer {
  const usage = { status: 0, ...USAGE, elapsed: 100, net_usage: 128, scheduled: false }
  return encode(
    SHIP_ABI,
    'transaction_trace[]',
    transactions.map(({ id, traces }) => [
      'transaction_trace_v0',
      { id, ...usage, action_traces: [...traces].sort((a, b) => a.ordinal - b.ordinal).map(actionTrace) },
    ]),
  )
}

function actionTrace({
  contract,
  action,
  actor,
  values,
  abi,
  sequence,
  recvSequence,
  authSequence,
  ordinal,
  creator,
  receiver,
}: DevTrace): unknown {
  const [account = '', version = ''] = values.map(String)
  const data = valueBytes(
    abi,
    action,
    action === 'setabi' ? [account, packAbi(abiCalled(account, version)).toString('hex')] : values,
  )
  const act = { account: contract, name: action, authorization: [{ actor, permission: 'active' }], data }
  const receipt = {
    receiver,
    act_digest: actionDigest(act, data),
    global_sequence: sequence,
    recv_sequence: recvSequence,
    auth_sequence: [{ account: actor, sequence: authSequence }],
    code_sequence: 1,
    abi_sequence: 1,
  }
  const unused = { context_free: false, elapsed: 10, console: '', account_ram_deltas: [] }
  return [
    'action_trace_v0',
    {
      action_ordinal: ordinal,
      creator_action_ordinal: creator,
      receipt: ['action_receipt_v0', receipt],
      receiver,
      act,
      ...unused,
    },
  ]
}

export function deltaBytes({ accounts, deltas, timeMs }: DevBlock): Buffer {
  const row = (type: string, present: boolean, value: object) => ({
    present,
    data: encode(SHIP_ABI, type, [`${type}_v0`, value]),
  })
  const tables = {
    account: accounts.map(([name, abi]) =>
      row('account', true, { name, creation_date: isoTime(timeMs), abi: abiBytes(abi) }),
    ),
    contract_row: deltas.map(({ row: { contract, scope, table, key, values }, present, abi }) =>
      row('contract_row', present, {
        code: contract,
        scope,
        table,
        primary_key: key,
        payer: contract,
        value: valueBytes(abi, table, values),
      }),
    ),
  }
  return encode(
    SHIP_ABI,
    'table_delta[]',
    Object.entries(tables).map(([name, rows]) => ['table_delta_v0', { name, rows }]),
  )
}
