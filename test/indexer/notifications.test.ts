import { describe, expect, test } from 'vitest'
import { expectedRows, lacksRecordings, recordedTraces } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'

const STORED = 'SELECT * FROM actions ORDER BY global_sequence'

/** The trace of each stored action and of its notifications, from the view alone. */
const rebuiltTraces = (rows) =>
  rows.flatMap((row) => {
    const { receipt, action_ordinal, creator_action_ordinal, account_ram_deltas, console } = row
    const { receiver, recv_sequence, act_digest } = receipt
    const trace = (own, place) => ({
      global_sequence: String(Number(row.global_sequence) + place),
      auth_sequence: receipt.auth_sequence.map(({ account, sequence }) => ({
        account,
        sequence: String(Number(sequence) + place * row.authorization.filter(({ actor }) => actor === account).length),
      })),
      ...{ act_digest, creator_action_ordinal: action_ordinal, account_ram_deltas: [], console: '' },
      ...own,
    })
    const own = { receiver, action_ordinal, recv_sequence, creator_action_ordinal, account_ram_deltas }
    return [{ ...own, console: console ?? '' }, ...row.notifications].map(trace)
  })

describe.skipIf(lacksRecordings())('every trace can be rebuilt from what is stored', () => {
  test.for(['accounts', 'tour'])('in %s', async (name, context) => {
    const { node, index, query } = await replayRig(context, name)
    await index({ to: node.head })
    const expected = (await recordedTraces(name))
      .filter(({ act }) => node.recording.contracts.includes(act.account))
      .map(({ receipt, receiver, action_ordinal, creator_action_ordinal, account_ram_deltas, console }) => {
        const { global_sequence, recv_sequence, auth_sequence, act_digest } = receipt[1]
        return {
          ...{ global_sequence, recv_sequence, auth_sequence, act_digest, receiver },
          ...{ action_ordinal, creator_action_ordinal, account_ram_deltas },
          console: console.replaceAll('\0', '\ufffd'),
        }
      })
    expect(rebuiltTraces(await query(STORED))).toEqual(expected)
  })

  test('after index --rewrite of rows that lack the columns', async (context) => {
    const { node, index, query } = await replayRig(context, 'accounts')
    await index({ to: node.head })
    await query(
      'UPDATE internal.actions SET creator_action_ordinal = NULL, notifications = NULL, notification_details = NULL',
    )
    await index({ to: node.head, rewrite: true })
    expect(rebuiltTraces(await query(STORED))).toMatchObject(
      expectedRows('accounts', 'receipts').map(({ of_action, block_num, contract, action, hex_data, ...rest }) => rest),
    )
  })
})

test('each account of the dev chain counts what it received and authorized, through forks', async (context) => {
  const { chain, index, query } = await devRig(context, { blocks: 20, manifest: ['eosio', 'eosio.token', 'guestbook'] })
  chain.fork(4)
  await index({ to: chain.extend(3).head.num })
  const counts = new Map()
  const next = (id) => String(counts.set(id, (counts.get(id) ?? 0) + 1).get(id))
  const traces = rebuiltTraces(await query(STORED))
  expect(traces.filter(({ creator_action_ordinal }) => creator_action_ordinal > 1)).not.toEqual([])
  for (const { receiver, recv_sequence, auth_sequence } of traces) {
    expect(recv_sequence).toBe(next(`to ${receiver}`))
    for (const { account, sequence } of auth_sequence) expect(sequence).toBe(next(`by ${account}`))
  }
})
