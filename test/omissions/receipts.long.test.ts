import { expect, test } from 'vitest'
import { ask, post } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { devRig } from '../support/rig.js'

const OMISSIONS = 'SELECT part, first_block, last_block FROM omissions'
const LACKING = 'SELECT max(block_num) FROM actions WHERE receipt IS NULL'

test('a query that needs an omitted receipt says so, until a rewrite restores it', async (context) => {
  const { url, index, query, value, apply } = await devRig(context, { blocks: 40 })
  await index({ to: 20 }, { OMIT: 'receipts' })
  await index({ to: 40 })
  expect(await query(OMISSIONS)).toEqual([{ part: 'receipts', first_block: 1, last_block: 20 }])
  expect(await value(LACKING)).toBe(20)
  expect(await value(`SELECT bool_or(notifications ~ '=') FROM internal.actions WHERE block_num <= 20`)).toBe(false)

  const { origin } = await startApiOn(url)
  const needy = [
    '{ actions { receipt } }',
    '{ actions(limit: 1) { receipt(path: "recv_sequence") } }',
    '{ actions(where: {receipt: {_contains: {receiver: "nobody"}}}) { action } }',
    '{ actions_aggregate(where: {receipt: {_is_null: true}}) { aggregate { count } } }',
    '{ actions_aggregate { aggregate { count(columns: [receipt]) } } }',
    '{ actions(order_by: {receipt: desc}, limit: 1) { action } }',
    '{ actions { notifications } }',
    '{ transactions { actions { receipt } } }',
    '{ actions_eosio_token__transfer { receipt } }',
  ]
  for (const text of needy) {
    expect((await post(origin, { query: text })).errors, text).toMatchObject([
      {
        message: expect.stringContaining('the receipts of blocks 1 to 20 on l1 are omitted (OMIT=receipts)'),
        extensions: { code: 'history-incomplete' },
      },
    ])
  }
  const { newest, later, omissions } = await ask(
    origin,
    `{ newest: actions(order_by: {global_sequence: desc}, limit: 1) { global_sequence receipt }
       later: actions(where: {block_num: {_gt: 20}, receipt: {_is_null: true}}) { action }
       actions { action notified }
       omissions { part last_block } }`,
  )
  expect(newest[0].receipt.global_sequence).toBe(newest[0].global_sequence)
  expect([later, omissions]).toEqual([[], [{ part: 'receipts', last_block: 20 }]])

  // A rewrite leaves the actions of a contract that is no longer whitelisted as they are.
  await apply(['guestbook'])
  await index({ from: 1, to: 40, rewrite: true })
  expect(await value('SELECT max(last_block) FROM omissions')).toBe(await value(LACKING))
  await apply(['guestbook', 'eosio.token'])
  await index({ from: 1, to: 40, rewrite: true })
  expect([await query(OMISSIONS), await value(LACKING)]).toEqual([[], null])
  for (const text of needy) await ask(origin, text)
})
