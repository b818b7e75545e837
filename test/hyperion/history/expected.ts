// What Hyperion's history routes must give for a recording: from its expected rows, and its traces as eosjs reads them.
import { byEosjs } from '../../antelope/oracle.js'
import { expectedRows } from '../../support/node/recordings.js'
import { sharedPath } from '../../support/outside.js'

/** Every executed trace by its global sequence, with its transaction. */
async function tracesOf(recording) {
  const tool = await import(sharedPath('tools', 'recording.mjs'))
  const { abi, frames } = tool.readRecording(sharedPath('recordings', recording))
  const definition = JSON.parse(abi)
  const transactions = frames.flatMap(({ traces }) =>
    traces ? byEosjs(definition, 'transaction_trace[]', traces) : [],
  )
  return new Map(
    transactions.flatMap(([, transaction]) =>
      (transaction.status === 0 ? transaction.action_traces : []).map(([, trace]) => [
        Number(trace.receipt[1].global_sequence),
        { ...trace, receipt: trace.receipt[1], transaction },
      ]),
    ),
  )
}

function dataOf({ contract, action, data, decoded, raw }) {
  if (!decoded) return raw.toUpperCase()
  if (action === 'transfer' && data.quantity)
    return { ...data, amount: Number.parseFloat(data.quantity), symbol: data.quantity.split(' ')[1] }
  if (contract === 'eosio' && action === 'newaccount')
    return { creator: data.creator, newact: data.name, owner: data.owner, active: data.active }
  if (contract !== 'eosio' || action !== 'updateauth') return data
  const { threshold, ...lists } = data.auth
  return { ...data, auth: { threshold, ...Object.fromEntries(Object.entries(lists).filter(([, list]) => list[0])) } }
}

/** For each action: its expected `row`, its `trace`, and itself as get_actions has it (`listed`). */
export async function expectedActions(recording) {
  const traces = await tracesOf(recording)
  const blocks = new Map(expectedRows(recording, 'blocks').map((block) => [block.block_num, block]))
  return expectedRows(recording, 'actions').map((row) => {
    const sequence = Number(row.global_sequence)
    const [trace, block] = [traces.get(sequence), blocks.get(row.block_num)]
    const { cpu_usage_us, net_usage_words } = trace.transaction
    const receipts = [row.contract, ...row.notified].map((_, place) => {
      const { receiver, global_sequence, recv_sequence, auth_sequence } = traces.get(sequence + place).receipt
      return {
        receiver,
        global_sequence: Number(global_sequence),
        recv_sequence: Number(recv_sequence),
        auth_sequence: auth_sequence.map(({ account, sequence }) => ({ account, sequence: Number(sequence) })),
      }
    })
    const ramDeltas = trace.account_ram_deltas.map(({ account, delta }) => ({ account, delta: Number(delta) }))
    const listed = {
      '@timestamp': block.timestamp.slice(0, -1),
      timestamp: block.timestamp.slice(0, -1),
      block_num: row.block_num,
      block_id: block.block_id,
      trx_id: row.transaction_id,
      act: { account: row.contract, name: row.action, authorization: row.authorization, data: dataOf(row) },
      receipts,
      global_sequence: sequence,
      producer: block.producer,
      action_ordinal: row.action_ordinal,
      creator_action_ordinal: trace.creator_action_ordinal,
      ...(ramDeltas.length > 0 && { account_ram_deltas: ramDeltas }),
      ...(row.action_ordinal === 1 && { cpu_usage_us, net_usage_words }),
    }
    return { row, trace, listed }
  })
}

export const receiversOf = ({ receipts }) => receipts.map(({ receiver }) => receiver)
export const actorsOf = ({ act }) => act.authorization.map(({ actor }) => actor)
export const accountsOf = (action) => [...receiversOf(action), ...actorsOf(action)]

export const simpleOf = (action) => ({
  block: action.block_num,
  timestamp: action.timestamp,
  transaction_id: action.trx_id,
  contract: action.act.account,
  action: action.act.name,
  data: action.act.data,
  actors: action.act.authorization.map(({ actor, permission }) => `${actor}@${permission}`).join(','),
  notified: receiversOf(action).join(','),
})

export function withoutBinary(action) {
  const cut = (value) => (typeof value === 'string' && value.length > 256 ? `${value.slice(0, 32)}...` : value)
  const { data } = action.act
  const entries = Object.entries(data).map(([name, value]) => [name, cut(value)])
  return { ...action, act: { ...action.act, data: typeof data === 'string' ? cut(data) : Object.fromEntries(entries) } }
}
