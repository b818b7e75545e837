import { readFileSync } from 'node:fs'
import { recordedTraces } from '../../support/node/recordings.js'
import { sharedPath } from '../../support/outside.js'

export const GET_ACTIONS = '/v1/history/get_actions'
export const GET_TRANSACTION = '/v1/history/get_transaction'

export const seqsOf = ({ body }) => body.actions?.map((row) => row.account_action_seq) ?? body
export const from = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => first + index)

export const rpcSamples = (name) =>
  readFileSync(sharedPath('recordings', name, 'rpc-samples.jsonl'), 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))

/** What eosjs reads in a recording's bytes, under the names and in the spelling of a node's traces. */
export async function nodeTraces(name) {
  return (await recordedTraces(name)).map(({ receipt: [, receipt], act, ...trace }) => ({
    action_ordinal: trace.action_ordinal,
    creator_action_ordinal: trace.creator_action_ordinal,
    receiver: trace.receiver,
    receipt: {
      ...receipt,
      act_digest: receipt.act_digest.toLowerCase(),
      global_sequence: Number(receipt.global_sequence),
      recv_sequence: Number(receipt.recv_sequence),
      auth_sequence: receipt.auth_sequence.map(({ account, sequence }) => [account, Number(sequence)]),
    },
    act: { account: act.account, name: act.name, authorization: act.authorization, hex_data: act.data.toLowerCase() },
    context_free: trace.context_free,
    console: trace.console.replaceAll('\0', '\ufffd'),
    account_ram_deltas: trace.account_ram_deltas.map(({ account, delta }) => ({ account, delta: Number(delta) })),
    return_value_hex_data: trace.return_value?.toLowerCase() ?? '',
  }))
}

/** All rows of an account, page by page. */
export async function allRows(client, account_name, offset = 1000) {
  const rows = []
  for (;;) {
    const pos = (rows.at(-1)?.account_action_seq ?? -1) + 1
    const { body } = await client.post(GET_ACTIONS, { account_name, pos, offset })
    if (!body.actions) throw new Error(body.message)
    if (body.actions.length === 0) return rows
    rows.push(...body.actions)
  }
}

/** The traces of all these accounts, in the order in which they ran. */
export async function servedTraces(client, expected) {
  const rows = []
  for (const account of new Set(expected.map(({ receiver }) => receiver)))
    rows.push(...(await allRows(client, account)))
  return rows.sort((a, b) => a.global_action_seq - b.global_action_seq)
}
