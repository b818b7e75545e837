// The history routes where not all is stored.

import { APIClient, FetchProvider } from '@wharfkit/antelope'
import { HyperionAPIClient } from '@wharfkit/hyperion'
import { beforeAll, describe, expect, test } from 'vitest'
import { hyperionClient } from '../../support/hyperion.js'
import { startApiOn } from '../../support/in-process.js'
import { lacksRecordings } from '../../support/node/recordings.js'
import { afterEdit } from '../../support/postgres/citus.js'
import { replayRig } from '../../support/rig.js'
import { accountsOf, expectedActions, receiversOf } from './expected.js'

const manifestOf = (...entries) =>
  JSON.stringify({ app_name: 'test', whitelist: entries.map((entry) => ({ chain: 'l1', ...entry })) })
const refusal = (statusCode, words) => ({ statusCode, message: expect.stringContaining(words) })

/** Its `ask` gives the body of an answer. With no cache, what a test writes by hand shows at once. */
async function serve({ url }, env = {}) {
  const { origin } = await startApiOn(url, { CACHE_MB: '0', ...env })
  const client = hyperionClient(() => origin)
  return { origin, ask: async (route, query) => (await client.get(`/v2/history/get_${route}`, query)).body }
}

describe.skipIf(lacksRecordings())('the history routes of v2', () => {
  let all = []
  beforeAll(async () => {
    all = (await expectedActions('accounts')).map(({ listed }) => listed)
  })

  test('serve a narrow whitelist from a late floor, and name what they lack', async (context) => {
    const manifest = manifestOf({ contract: 'eosio.token', actions: ['transfer'], accounts: ['vault'] })
    const rig = await replayRig(context, 'accounts', { manifest, env: { INDEX_FROM_BLOCK: '25' } })
    await rig.index({ to: 92 })
    const { ask } = await serve(rig)
    const isStored = (one) =>
      one.act.account === 'eosio.token' && one.block_num >= 25 && accountsOf(one).includes('vault')
    const stored = all.filter(isStored)
    expect((await ask('actions', { account: 'vault', sort: 'asc', limit: 100 })).actions).toEqual(stored)
    expect((await ask('actions', { account: 'alice', 'transfer.to': 'vault' })).actions).not.toEqual([])

    for (const [query, words] of [
      [{ account: 'alice' }, 'for the account alice'],
      [{ 'transfer.to': 'vault,bob' }, 'for the account bob'],
      [{ filter: 'eosio.token:transfer,stable.coin:*' }, "contract: 'stable.coin', actions: ['*']"],
      [{ 'act.name': 'issue' }, "actions: ['issue']"],
      [{ 'newaccount.newact': 'bob' }, "contract: 'eosio', actions: ['newaccount']"],
      [{ before: 24 }, "block 25, where this server's history begins"],
      [{ block_num: '3-9,12,15-20 !16' }, "block 25, where this server's history begins"],
      [{ '@timestamp': `${all[0].timestamp}-${all[1].timestamp}` }, "block 25, where this server's history begins"],
      [{ 'receipts.auth_sequence.account': 'alice' }, 'for the account alice'],
      [{ block_num: '3-9' }, "block 25, where this server's history begins"],
      [
        { before: all.find(({ block_num }) => block_num === 24).timestamp },
        "block 25, where this server's history begins",
      ],
    ])
      expect(await ask('actions', query), JSON.stringify(query)).toMatchObject(refusal(422, words))
    for (const block_num of ['3-9,25', '!3-9'])
      expect(await ask('actions', { block_num, 'transfer.memo': 'absent' })).toMatchObject({ actions: [] })
    expect(await ask('actions', { before: 25, 'transfer.memo': 'absent' })).toMatchObject({ actions: [] })
    for (const route of ['creator', 'created_accounts'])
      expect(await ask(route, { account: 'bob' })).toMatchObject(refusal(422, "actions: ['newaccount']"))

    expect((await ask('transaction', { id: stored[0].trx_id })).actions[0].inline_filtered).toBe(true)
    expect(await ask('transaction', { id: all.at(-1).trx_id })).toMatchObject({
      executed: false,
      message: expect.stringContaining('whitelisted'),
    })
  })

  test('give a page that ends before a gap, and refuse one that does not', async (context) => {
    const rig = await replayRig(context, 'accounts', { manifest: ['*'], env: { INDEX_FROM_BLOCK: '20' } })
    await rig.index({ to: 29 })
    await rig.index({ from: 60, to: 92 })
    expect(await rig.gaps()).toMatchObject([{ first_block: 30, last_block: 59, reason: 'missing' }])
    const { ask } = await serve(rig)
    const late = all.filter(({ block_num }) => block_num >= 60)
    expect(await ask('actions', {})).toMatchObject({
      actions: late.slice(-10).toReversed(),
      total: { relation: 'gte' },
    })
    expect((await ask('actions', { sort: 'asc', limit: 1 })).actions[0].block_num).toBe(20)
    for (const query of [{ after: 60 }, { block_num: '60-92' }])
      expect((await ask('actions', { ...query, limit: 1000 })).total).toEqual({ value: late.length, relation: 'eq' })
    const after = late.find(({ block_num }) => block_num === 61).timestamp
    expect((await ask('actions', { after, limit: 1000 })).total.relation).toBe('eq')

    for (const [route, query] of [
      ['actions', { skip: late.length - 5 }],
      ['actions', { sort: 'asc', after: 30 }],
      ['actions', { account: 'nobody' }],
      ['transaction', { id: all.find(({ block_num }) => block_num === 40).trx_id }],
      ['creator', { account: 'nobody' }],
      ['created_accounts', { account: 'bob' }],
    ])
      expect(await ask(route, query), route).toMatchObject(refusal(503, 'the blocks 30 to 59'))
    expect(await ask('creator', { account: 'erin' })).toMatchObject({ creator: 'bob' })

    await rig.index({ from: 30, to: 59 })
    expect(await ask('creator', { account: 'alice' })).toMatchObject(refusal(422, 'start_block: 1'))
    const withNode = await serve(rig, { RPC_URL: rig.node.rpcUrl })
    expect(await withNode.ask('creator', { account: 'alice' })).toMatchObject(refusal(422, 'which dates from 2026'))
    expect(await withNode.ask('creator', { account: 'eosio' })).toMatchObject({ creator: '__self__' })
  })

  test('leave out what OMIT or the first release did not store', async (context) => {
    const rig = await replayRig(context, 'accounts', { manifest: ['*'] })
    await rig.index({ to: 25 }, { OMIT: 'receipts' })
    await rig.index({ to: 92 })
    await rig.query(
      'UPDATE internal.actions SET creator_action_ordinal = NULL, notifications = NULL WHERE block_num BETWEEN 26 AND 61',
    )
    const { ask, origin } = await serve(rig)
    const expected = all.map((one) => {
      const isOld = one.block_num > 25 && one.block_num <= 61
      const lacksReceipts = one.block_num <= 25 || (isOld && one.receipts.length > 1)
      return {
        ...one,
        ...(lacksReceipts && { receipts: undefined, notified: receiversOf(one) }),
        ...(isOld && one.creator_action_ordinal > 0 && { creator_action_ordinal: undefined }),
      }
    })
    const found = async (query) => (await ask('actions', { sort: 'asc', limit: 1000, ...query })).actions
    expect(await found({})).toEqual(expected)
    expect(await found({ creator_action_ordinal: 0 })).toEqual(
      expected.filter((one) => one.creator_action_ordinal === 0),
    )
    expect(await found({ 'receipts.receiver': 'vault' })).toEqual(
      expected.filter((_, place) => receiversOf(all[place]).includes('vault')),
    )
    const { history } = new HyperionAPIClient(new APIClient(new FetchProvider(origin, { fetch }))).v2
    expect((await history.get_actions('alice', { before: '25' })).actions).toHaveLength(10)
  })

  test('count to 10,000 unless asked, and never cut a transaction short', async (context) => {
    const rig = await replayRig(context, 'accounts', { manifest: ['*'] })
    await rig.index({ to: 5 })
    const id = 'cd'.repeat(32)
    await rig.query(`
      INSERT INTO internal.actions (
        chain, global_sequence, parent, "timestamp", block_num, action_ordinal, contract, action, transaction_id,
        "authorization", data)
      SELECT chain, 1000 + n, 0, "timestamp", block_num, n, 'spam', 'spam', '\\x${id}', '', '{}'
      FROM blocks, generate_series(1, 10050) n WHERE block_num = 5;
      SELECT internal.index_accounts('l1', 5, 5)`)
    await afterEdit(rig.query)
    const { ask } = await serve(rig)
    for (const query of [{ account: 'spam' }, { filter: 'spam:*' }]) {
      const { total, actions } = await ask('actions', { ...query, skip: 10_000, limit: 100 })
      expect([total, actions.length, actions[0].global_sequence]).toEqual([
        { value: 10_000, relation: 'gte' },
        50,
        1050,
      ])
      for (const track of [true, 10_050, 500_000])
        expect((await ask('actions', { ...query, track })).total).toEqual({ value: 10_050, relation: 'eq' })
    }
    expect((await ask('transaction', { id })).actions).toHaveLength(10_050)
    const limited = await serve(rig, { MAX_RESULT_ROWS: '200' })
    expect(await limited.ask('transaction', { id })).toMatchObject(refusal(400, 'MAX_RESULT_ROWS'))
  })
})
