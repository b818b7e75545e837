import { describe, expect, test } from 'vitest'
import { lacksRecordings } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'

const ALL = 'SELECT * FROM actions ORDER BY global_sequence'
const INDEXED = `SELECT account || ' ' || block_num || ' ' || unnest(sequences) AS entry FROM internal.account_blocks`

const entriesOf = (actions) =>
  actions.flatMap(({ contract, receiver, notified, authorization, block_num, global_sequence }) =>
    [...new Set([contract, receiver, ...notified, ...authorization.map(({ actor }) => actor)])].map(
      (account) => `${account} ${block_num} ${global_sequence}`,
    ),
  )

describe.skipIf(lacksRecordings())('actions, changed by hand', () => {
  test('keep every value through an UPDATE', async (context) => {
    const { node, index, query } = await replayRig(context, 'accounts')
    await index({ to: node.head })
    const before = await query(ALL)
    expect(before.flatMap(({ notifications }) => notifications).filter((one) => one.act_digest)).not.toEqual([])
    await query(`UPDATE actions SET console = 'changed' WHERE notified <> '{}'`)
    expect(await query(ALL)).toEqual(before.map((row) => (row.notified[0] ? { ...row, console: 'changed' } : row)))
  })
})

test('the account index and the notifications follow changes by hand', async (context) => {
  const { index, query } = await devRig(context, { blocks: 12 })
  await index({ to: 12 })
  const last = 'global_sequence = (SELECT max(global_sequence) FROM actions)'
  const shown = `WHERE ${last} RETURNING global_sequence`
  const lastRow = async () => (await query(ALL)).at(-1)
  const notifications = [{ receiver: 'zoe', action_ordinal: 2, recv_sequence: '9' }]

  await query(
    `INSERT INTO actions (chain, block_num, global_sequence, transaction_id, contract, action, notifications)
     VALUES ('l1', 11, 1e9, '', 'shop', 'buy', $1)`,
    [JSON.stringify(notifications)],
  )
  expect(await lastRow()).toMatchObject({ notified: ['zoe'], notifications })
  await expect(
    query(`UPDATE actions SET notifications = '[{"receiver": "yan", "action_ordinal": 2}]' ${shown}`),
  ).rejects.toThrow('must be the accounts of notified')
  await expect(query(`UPDATE actions SET notifications = '[{"receiver": "zoe"}]' ${shown}`)).rejects.toThrow(
    'needs an action_ordinal',
  )
  await query(`UPDATE actions SET notified = '{yan}', block_num = 12 ${shown}`)
  expect(await lastRow()).toMatchObject({ notified: ['yan'], notifications: null })

  expect(await query('DELETE FROM actions WHERE global_sequence % 3 = 0 RETURNING block_num')).not.toEqual([])
  expect((await query(INDEXED)).map(({ entry }) => entry).sort()).toEqual(entriesOf(await query(ALL)).sort())
  expect(await query(`SELECT FROM internal.account_blocks WHERE sequences = '{}'`)).toEqual([])
})
