import { readFileSync } from 'node:fs'
import { APIClient, Asset, FetchProvider, Serializer } from '@wharfkit/antelope'
import { HyperionAPIClient } from '@wharfkit/hyperion'
import { beforeAll, describe, expect, test } from 'vitest'
import { differencesFromSample, serveHyperion } from '../../support/hyperion.js'
import { expectedRows, lacksRecordings } from '../../support/node/recordings.js'
import { sharedPath } from '../../support/outside.js'
import { accountsOf, expectedActions, receiversOf } from './expected.js'

const [ACTIONS, TRANSACTION] = ['/v2/history/get_actions', '/v2/history/get_transaction']
const [CREATOR, CREATED] = ['/v2/history/get_creator', '/v2/history/get_created_accounts']

/** wharfkit gives an integer as a number or a string, by its size. */
const decoded = (answer) => Serializer.objectify(answer)

describe.skipIf(lacksRecordings())('the history routes of v2', () => {
  const served = serveHyperion({ node: true })
  const wharfkit = () => new HyperionAPIClient(new APIClient(new FetchProvider(served.origin, { fetch }))).v2.history
  const sequences = async (query) => {
    const { body } = await served.get(ACTIONS, { limit: 1000, sort: 'asc', ...query })
    return body.actions?.map(({ global_sequence }) => global_sequence) ?? body
  }
  let all = []
  const listed = (holds = (_) => true) => all.map((one) => one.listed).filter(holds)
  const sequencesOf = (holds) => listed(holds).map(({ global_sequence }) => global_sequence)
  const creations = () => listed(({ act }) => act.name === 'newaccount')

  /** The blocks that the recording has from its node. */
  const sampledBlocks = () =>
    readFileSync(sharedPath('recordings', 'accounts', 'rpc-samples.jsonl'), 'utf8')
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line))
      .flatMap(({ path, status, body }) => (path === '/v1/chain/get_block' && status === 200 ? body : []))

  beforeAll(async () => {
    all = await expectedActions('accounts')
  })

  test('get_actions gives every action, with the receipts of the recording', async () => {
    const { body } = await served.get(ACTIONS, { limit: 1000, sort: 'asc' })
    expect(body.actions).toEqual(listed())
    expect(body.total).toEqual({ value: all.length, relation: 'eq' })
    const counters = ({ receiver, global_sequence, recv_sequence, auth_sequence }) =>
      [receiver, global_sequence, recv_sequence, ...auth_sequence.flatMap(Object.values)].join()
    expect(body.actions.flatMap(({ receipts }) => receipts.map(counters))).toEqual(
      expectedRows('accounts', 'receipts').map(counters),
    )
    const transfers = await served.get(ACTIONS, { filter: 'eosio.token:transfer' })
    expect(differencesFromSample('v2-get_actions', transfers.body)).toEqual([])
  })

  test('wharfkit reads actions, with all of its options', async () => {
    const expected = listed((one) => accountsOf(one).includes('alice')).toReversed()
    const answer = decoded(await wharfkit().get_actions('alice', { limit: 20, skip: 2, filter: undefined }))
    expect(answer.total).toEqual({ value: expected.length, relation: 'eq' })
    expect(expected.slice(2, 22)).toMatchObject(
      answer.actions.map(({ act, receipts, trx_id, timestamp }) => ({ act, receipts, trx_id, timestamp })),
    )

    const isDeposit = ({ act: { account, data } }) =>
      account === 'eosio.token' && data.from === 'alice' && data.to === 'vault' && data.symbol === 'SYS'
    const [, second, ...later] = listed(isDeposit)
    const options = { transfer_from: 'alice', transfer_to: 'vault', act_name: 'transfer', act_account: 'eosio.token' }
    const { actions } = await wharfkit().get_actions(null, {
      ...options,
      transfer_symbol: Asset.Symbol.from('4,SYS'),
      after: `${second.timestamp}+00:00`,
      sort: 'asc',
      limit: 100,
    })
    expect(actions.map(({ global_sequence }) => Number(global_sequence))).toEqual(
      listed((one) => isDeposit(one) && one.block_num >= second.block_num).map((one) => one.global_sequence),
    )
    expect(later).not.toEqual([])
    expect((await wharfkit().get_actions(null, { transfer_to: undefined })).actions).toHaveLength(10)
  })

  test.each([
    ['co-signed', 'or', ['co-signed']],
    ['SIGNED', 'or', ['co-signed']],
    ['sign', 'or', []],
    ['CAFÉ', 'or', ['café ☕', '>cold.store café ☕']],
    ['#1001 订单', 'or', ['invoice #1001', '支付 42 号订单']],
    ['🎉', 'or', ['🎁🎉']],
    ['welcome, bob', 'and', ['welcome, bob']],
    ['back !vault', 'or', ['and back']],
    ['1000-1002', 'or', []],
    ['.* % \\ [a-z] (?=x) $ ***', 'or', []],
  ])('transfer.memo=%s with %s', async (text, match_operator, memos) => {
    const expected = sequencesOf(({ act }) => act.name === 'transfer' && memos.includes(act.data.memo))
    expect(expected.length).toBeGreaterThanOrEqual(memos.length)
    expect(await sequences({ 'transfer.memo': text, match_operator })).toEqual(expected)
  })

  test.each([
    [{ 'act.data.memo': 'welcome, bob' }, ({ data }) => data.memo === 'welcome, bob'],
    [{ 'act.data.memo': '!and back', 'act.name': 'issue' }, ({ name }) => name === 'issue'],
    [{ 'act.data.amount.quantity': '7.8181 SYS' }, ({ data }) => data.amount?.quantity === '7.8181 SYS'],
    [{ 'act.data.x': '-7--6' }, ({ data }) => data.x === -6],
    [{ 'transfer.amount': '78181e-4' }, ({ data }) => data.amount === 7.8181],
    [{ 'act.data.auth.keys.1.weight': '1' }, ({ data }) => data.auth?.keys?.[1]?.weight === 1],
    [{ after: '2001-01-01', 'act.name': 'close' }, ({ name }) => name === 'close'],
    [{ block_num: '0-99999999999', global_sequence: '0-18446744073709551615' }, () => true],
  ])('%o', async (query, holds) => {
    expect(sequencesOf(({ act }) => holds(act))).not.toEqual([])
    expect(await sequences(query)).toEqual(sequencesOf(({ act }) => holds(act)))
  })

  test.each([`'; DROP TABLE actions; --`, '") || (@ != "', '\\', '$1::text', '{a,b}', '*'])(
    '%s stays text',
    async (text) => {
      for (const query of [{ 'transfer.to': text }, { 'act.data.memo': text }, { [`act.data.${text}`]: 'alice' }])
        expect(await sequences(query)).toEqual([])
    },
  )

  test.each([
    ['limit', '1001'],
    ['skip', '10001'],
    ['sort', 'up'],
    ['account', 'Alice'],
    ['filter', 'eosio.token'],
    ['after', '2026-02-30'],
    ['track', 'some'],
    ['match_operator', 'xor'],
    ['block_num', '1-x'],
    ['global_sequence', '-5'],
    ['trx_id', 'abc'],
    ['@timestamp', 'yesterday'],
    ['act.name', ','],
    ['@transfer.amount', 'lots'],
    ['transfer.symbol', 'sys'],
    ['act.nonsense', 'x'],
    ['act.data.', 'x'],
    ['transfer.to', Array(201).fill('a').join()],
  ])('a bad %s is named', async (key, value) => {
    const { status, body } = await served.get(ACTIONS, { [key]: value })
    expect([status, body.message]).toEqual([400, expect.stringContaining(key)])
  })

  test('get_transaction gives all actions in order, with counters as strings', async () => {
    const asStrings = (value) =>
      JSON.parse(JSON.stringify(value), (_, one) => (typeof one === 'number' ? `${one}` : one))
    const signed = sampledBlocks().flatMap(({ transactions }) => transactions.map(({ trx }) => trx))
    const actions = []
    for (const { id, signatures } of signed) {
      const own = all.filter(({ row }) => row.transaction_id === id)
      const { body } = await served.get(TRANSACTION, { id: id.toUpperCase(), block_hint: 5 })
      const inline_count = own[0].trace.transaction.action_traces.length - 1
      expect(body).toMatchObject({ executed: true, trx_id: id, lib: served.node.lib })
      expect(body.actions).toEqual(
        own.map(({ listed: { receipts, account_ram_deltas, ...rest }, trace }, place) => ({
          ...rest,
          ...asStrings({ receipts, account_ram_deltas }),
          ...(place === 0 && { signatures, inline_count, inline_filtered: false }),
          context_free: trace.context_free,
          elapsed: '0',
          code_sequence: trace.receipt.code_sequence,
          abi_sequence: trace.receipt.abi_sequence,
          notified: receiversOf({ receipts }),
        })),
      )
      const seen = decoded(await wharfkit().get_transaction(id)).actions
      expect(seen.map(({ act, receipts }) => ({ act, receipts }))).toEqual(
        own.map(({ listed: { act, receipts } }) => ({ act, receipts })),
      )
      actions.push(...body.actions)
    }
    const { body } = await served.get(TRANSACTION, { id: signed[0].id })
    expect(differencesFromSample('v2-get_transaction', { ...body, actions }, ['actions[].act.data'])).toEqual([])
  })

  test('an unknown transaction is not executed', async () => {
    expect(decoded(await wharfkit().get_transaction('ab'.repeat(32)))).toMatchObject({ executed: false, actions: [] })
  })

  test('get_creator knows every account', async () => {
    for (const { act, timestamp, block_num, trx_id } of creations()) {
      const { newact: account, creator } = act.data
      const expected = { account, creator, timestamp, block_num, trx_id }
      expect(decoded(await wharfkit().get_creator(account))).toMatchObject(expected)
    }
    const timestamp = expectedRows('accounts', 'blocks')[0].timestamp.slice(0, -1)
    expect(Number((await wharfkit().get_creator('eosio')).block_num)).toBe(1)
    expect(await served.get(CREATOR, { account: 'nobody' })).toMatchObject({
      status: 500,
      body: { message: expect.stringContaining('unknown account') },
    })
    expect((await served.get(CREATOR, { account: 'eosio' })).body).toMatchObject({
      creator: '__self__',
      block_num: 1,
      timestamp,
    })
    expect(differencesFromSample('v2-get_creator', (await served.get(CREATOR, { account: 'bob' })).body)).toEqual([])
  })

  test('get_created_accounts gives the newest first', async () => {
    const createdBy = (account) =>
      creations()
        .filter(({ act }) => act.data.creator === account)
        .map(({ act, timestamp, trx_id }) => ({ name: act.data.newact, timestamp, trx_id }))
        .toReversed()
    for (const account of new Set([...creations().map(({ act }) => act.data.creator), 'nobody']))
      expect(decoded(await wharfkit().get_created_accounts(account)).accounts).toEqual(createdBy(account))
    const { body } = await served.get(CREATED, { account: 'eosio', skip: 1, limit: 2 })
    expect(body.accounts).toEqual(createdBy('eosio').slice(1, 3))
    expect(differencesFromSample('v2-get_created_accounts', body)).toEqual([])
  })

  // These come last, since they change the database.

  const insert = (sequence, contract, action, data, count = 1) =>
    served.query(
      `INSERT INTO actions (chain, global_sequence, block_num, transaction_id, contract, action, data)
       SELECT 'l1', $1::bigint + n, 92, lpad($1::bigint::text, 64, '0'), $2, $3, $4 FROM generate_series(0, $5::int - 1) n`,
      [sequence, contract, action, JSON.stringify(data), count],
    )

  test("the system's actions are given and filtered under their changed fields", async () => {
    await insert(1000, 'eosio', 'buyram', { payer: 'bob', quant: '1.5000 SYS' })
    await insert(1001, 'eosio', 'delegatebw', { stake_net_quantity: '0.1000 SYS', stake_cpu_quantity: '0.2000 SYS' })
    await insert(1002, 'eosio', 'undelegatebw', { unstake_net_quantity: '2 SYS', unstake_cpu_quantity: '5 SYS' })
    await insert(1003, 'other', 'transfer', { value: '0.30 USD', final: true })
    await insert(1004, 'other', 'buyram', { quant: '1.5000 SYS' })
    const recent = { global_sequence: '1000-1004' }
    await expect
      .poll(async () => (await served.get(ACTIONS, { ...recent, sort: 'asc' })).body.actions.map(({ act }) => act.data))
      .toEqual([
        { payer: 'bob', quant: 1.5 },
        { stake_net_quantity: 0.1, stake_cpu_quantity: 0.2, amount: 0.3 },
        { unstake_net_quantity: 2, unstake_cpu_quantity: 5, amount: 7 },
        { value: '0.30 USD', amount: 0.3, symbol: 'USD', final: true },
        { quant: '1.5000 SYS' },
      ])
    for (const [key, value, expected] of [
      ['buyram.quant', '1.5', [1000]],
      ['act.data.quant', '1.50', [1000]],
      ['@delegatebw.amount', '0.3', [1001]],
      ['delegatebw.amount', '0.1-0.2', []],
      ['undelegatebw.unstake_cpu_quantity', '4-5', [1002]],
      ['act.data.amount', '0.3,7', [1001, 1002, 1003]],
      ['transfer.symbol', 'USD', [1003]],
      ['act.data.final', 'true', [1003]],
      ['act.data.final', 'false', []],
    ])
      expect(await sequences({ ...recent, [key]: value }), `${key}=${value}`).toEqual(expected)
  })
})
