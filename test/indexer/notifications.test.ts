import { describe, expect, test } from 'vitest'
import { expectedRows, lacksRecordings, recordedTraces } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'

const STORED = `SELECT *, upper(encode(act_digest, 'hex')) AS digest FROM internal.actions ORDER BY global_sequence`

/** The trace of each stored action and of its notifications, from the stored columns alone. */
const rebuiltTraces = (rows) =>
  rows.flatMap((row) => {
    const actors = row.authorization.split(',').map((level) => level.split('@')[0])
    const trace = (place, receiver, action_ordinal, recv_sequence, own) => ({
      global_sequence: String(Number(row.global_sequence) + place),
      receiver,
      action_ordinal,
      recv_sequence,
      auth_sequence: [...row.auth_sequence.matchAll(/([^,=]+)=(\d+)/g)].map(([, account, sequence]) => ({
        account,
        sequence: String(Number(sequence) + place * actors.filter((actor) => actor === account).length),
      })),
      act_digest: row.digest,
      ...own,
      account_ram_deltas: own.account_ram_deltas ?? [],
      console: own.console ?? '',
    })
    const { creator_action_ordinal, account_ram_deltas, console } = row
    return [
      trace(0, row.receiver ?? row.contract, row.action_ordinal, String(row.recv_sequence), {
        creator_action_ordinal,
        account_ram_deltas,
        console,
      }),
      ...(row.notifications?.split(',') ?? []).map((entry, index) => {
        const [ordinal, sequence] = entry.split('=')
        const own = { creator_action_ordinal: row.action_ordinal, ...row.notification_details?.[ordinal] }
        return trace(index + 1, row.notified[index], Number(ordinal), sequence, own)
      }),
    ]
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
