import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { APIClient, PublicKey } from '@wharfkit/antelope'
import { HyperionAPIClient } from '@wharfkit/hyperion'
import { JsonRpc } from 'eosjs'
import { describe, expect, onTestFinished, test } from 'vitest'
import { differencesFromSample, hyperionClient, serveHyperion } from '../../support/hyperion.js'
import { startApiOn } from '../../support/in-process.js'
import { expectedRows, lacksRecordings } from '../../support/node/recordings.js'
import { sharedPath } from '../../support/outside.js'

const plain = (value) => JSON.parse(JSON.stringify(value))
const unique = (values) => [...new Set(values)].sort()

/** The node's own answers to a method. */
const samplesOf = (method) =>
  readFileSync(sharedPath('recordings', 'accounts', 'rpc-samples.jsonl'), 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line))
    .filter(({ path, status }) => path === `/v1/chain/${method}` && status === 200)

describe.skipIf(lacksRecordings())("an account's state", () => {
  const served = serveHyperion({ node: true })
  const wharfkit = () => new APIClient({ url: served.origin })
  const state = () => new HyperionAPIClient(wharfkit()).v2.state
  const balances = () => expectedRows('accounts', 'table_rows').filter(({ table }) => table === 'accounts')
  const otherServer = async (env = {}) => {
    const { origin } = await startApiOn(served.url, env)
    return hyperionClient(() => origin)
  }

  function expectedLinks() {
    const blocks = expectedRows('accounts', 'blocks')
    return expectedRows('accounts', 'permission_links').map(({ contract: code, ...link }) => ({
      ...link,
      code,
      timestamp: blocks.find(({ block_num }) => block_num === link.block_num).timestamp.slice(0, -1),
    }))
  }

  test("get_tokens gives every account's rows, and what the node gives for them", async () => {
    for (const owner of [...unique(balances().map(({ scope }) => scope)), 'nobody']) {
      const expected = balances()
        .filter(({ scope }) => scope === owner)
        .map(({ contract, data: { balance } }) => {
          const [amount, symbol] = balance.split(' ')
          return { contract, symbol, amount: Number(amount), precision: amount.split('.')[1]?.length ?? 0 }
        })
      const tokens = plain(await state().get_tokens(owner)).tokens.map((one) => ({
        ...one,
        amount: Number(one.amount),
      }))
      expect(new Set(tokens), owner).toEqual(new Set(expected))
    }
    for (const { request, body } of samplesOf('get_currency_balance')) {
      const { tokens } = (await served.get('/v2/state/get_tokens', { account: request.account })).body
      const asked = tokens.filter(
        (one) => one.contract === request.code && (request.symbol ?? one.symbol) === one.symbol,
      )
      expect(asked.map(({ quantity }) => quantity)).toEqual(body)
    }
    const { body } = await served.get('/v2/state/get_tokens', { account: 'alice', limit: 1000 })
    expect(differencesFromSample('v2-get_tokens', body)).toEqual(['tokens[].error is missing'])
    const page = await served.get('/v2/state/get_tokens', { account: 'alice', skip: 1, limit: 2 })
    expect(page.body.tokens).toEqual(body.tokens.slice(1, 3))
  })

  // Only eosio.token has typed fields, so the others are sorted in memory.
  test.for([
    { contract: 'eosio.token', symbol: 'SYS' },
    { contract: 'eosio.token', symbol: 'GOLD' },
    { contract: 'eosio.token' },
    { contract: 'stable.coin', symbol: 'USD' },
    { contract: 'stable.coin', symbol: 'SYS' },
    { symbol: 'SYS' },
  ])('get_top_holders of %o', async (asked) => {
    const expected = balances()
      .filter(
        ({ contract, data }) => (asked.contract ?? contract) === contract && data.balance.endsWith(asked.symbol ?? ''),
      )
      .sort((a, b) => Number.parseFloat(b.data.balance) - Number.parseFloat(a.data.balance))
      .map(({ scope, block_num, data: { balance } }) => ({
        owner: scope,
        amount: Number.parseFloat(balance),
        symbol: balance.split(' ')[1],
        updated_on: block_num,
      }))
    const holders = async (page) => (await served.get('/v2/state/get_top_holders', { ...asked, ...page })).body.holders
    expect(expected.length).toBeGreaterThan(1)
    expect(await holders({})).toMatchObject(expected)
    expect(await holders({ skip: 1, limit: 2 })).toMatchObject(expected.slice(1, 3))
  })

  test('a token that only * stores may have more holders than MAX_RESULT_ROWS', async () => {
    const small = await otherServer({ MAX_RESULT_ROWS: '5' })
    const expected = balances()
      .filter(({ contract }) => contract === 'stable.coin')
      .map(({ scope, data }) => ({ owner: scope, quantity: data.balance }))
      .sort((a, b) => Number.parseFloat(b.quantity) - Number.parseFloat(a.quantity))
    expect(expected.length).toBeGreaterThan(5)
    for (const page of [{ limit: 50 }, { limit: 2 }, { skip: 3, limit: 1 }, { skip: 3, limit: 2 }]) {
      const { body } = await small.get('/v2/state/get_top_holders', { contract: 'stable.coin', ...page })
      expect(body.holders).toMatchObject(expected.slice(page.skip).slice(0, page.limit))
    }
    const { status, body } = await small.get('/v2/state/get_top_holders', { symbol: 'SYS' })
    expect([status, body.message]).toEqual([422, expect.stringMatching(/give a contract/)])
  })

  test("get_account gives the node's account, with its links, tokens and actions", async () => {
    const actions = expectedRows('accounts', 'actions')
    for (const { request, body: account } of samplesOf('get_account')) {
      const name = request.account_name
      const { body } = await served.get('/v2/state/get_account', { account: name })
      const own = actions.filter((one) =>
        [one.contract, ...one.notified, ...one.authorization.map(({ actor }) => actor)].includes(name),
      )
      expect(body.account).toEqual(account)
      expect(new Set(body.links)).toEqual(new Set(expectedLinks().filter((link) => link.account === name)))
      expect(body.tokens).toHaveLength(balances().filter(({ scope }) => scope === name).length)
      expect(body.total_actions).toBe(own.length)
      expect(body.actions.map((one) => one.global_sequence)).toEqual(
        own
          .map((one) => Number(one.global_sequence))
          .sort((a, b) => b - a)
          .slice(0, 20),
      )
    }
    expect((await state().get_account('alice')).links).toHaveLength(4)
    const { body } = await served.get('/v2/state/get_account', { account: 'alice', limit: 1000 })
    expect(differencesFromSample('v2-get_account', body, ['account', 'actions[].act.data'])).toEqual([
      'actions[].signatures is missing',
    ])
    const unknown = await served.get('/v2/state/get_account', { account: 'nobody' })
    expect([unknown.status, unknown.body.message]).toEqual([500, 'the account nobody does not exist'])
  })

  test('get_links gives the same with a node and without, by every filter', async () => {
    const links = expectedLinks()
    for (const server of [served, await otherServer()]) {
      for (const asked of [
        {},
        { account: 'alice' },
        { account: 'bob' },
        { code: 'stable.coin' },
        { action: 'transfer' },
        { account: 'alice', permission: 'bot' },
        { permission: 'eosio.any' },
      ]) {
        const { body } = await server.get('/v2/state/get_links', asked)
        const expected = links.filter((link) => Object.entries(asked).every(([key, value]) => link[key] === value))
        expect([new Set(body.links), body.total.value]).toEqual([new Set(expected), expected.length])
      }
      const { body } = await server.get('/v2/state/get_links', { account: 'alice', skip: 1, limit: 2 })
      expect(body.links.map(({ code }) => code)).toEqual(['eosio.token', 'puppet'])
      expect(differencesFromSample('v2-get_links', body)).toEqual([])
    }
    expect(plain(await state().get_links('alice', 'vault')).links).toEqual(links.filter(({ code }) => code === 'vault'))
  })

  test("key look-ups give the node's accounts, for every kind of key in either spelling", async () => {
    const eosjs = new JsonRpc(served.origin, { fetch })
    for (const { request, body } of samplesOf('get_accounts_by_authorizers').filter(({ request }) => request.keys)) {
      const key = PublicKey.from(request.keys[0])
      const names = unique(body.accounts.map(({ account_name }) => account_name))
      expect(plain(await state().get_key_accounts(key)).account_names).toEqual(names)
      expect(plain(await wharfkit().v1.history.get_key_accounts(key)).account_names).toEqual(names)
      const public_key = key.type === 'K1' ? key.toLegacyString() : String(key)
      expect((await eosjs.history_get_key_accounts(public_key)).account_names).toEqual(names)
      const detailed = await served.post('/v2/state/get_key_accounts', { public_key, details: true })
      const permissions = body.accounts.map(({ account_name: owner, permission_name: name, weight, threshold }) => ({
        owner,
        name,
        weight,
        threshold,
      }))
      expect(new Set(detailed.body.permissions)).toEqual(new Set(permissions))
    }
    const public_key = samplesOf('get_accounts_by_authorizers')[1].request.keys[0]
    const v2 = await served.get('/v2/state/get_key_accounts', { public_key })
    expect(differencesFromSample('v2-get_key_accounts', v2.body)).toEqual([])
    const v1 = await served.post('/v1/history/get_key_accounts', { public_key })
    expect(v1.body.permissions).toEqual([['trade'], ['bot'], ['active']])
    expect(differencesFromSample('v1-get_key_accounts', v1.body)).toEqual([
      'prev_account_names is missing',
      'prev_permissions is missing',
    ])
  })

  test('get_controlled_accounts gives each account once', async () => {
    const controlled_accounts = ['alice', 'treasury']
    expect(plain(await wharfkit().v1.history.get_controlled_accounts('alice'))).toEqual({ controlled_accounts })
    const answer = await new JsonRpc(served.origin, { fetch }).history_get_controlled_accounts('alice')
    expect(answer).toEqual({
      controlled_accounts,
      permissions: ['active', 'active,owner'],
      controlled_auths: ['eosio.code', 'trade,active'],
    })
    expect(differencesFromSample('v1-get_controlled_accounts', answer)).toEqual(
      ['prev_controlled_accounts', 'prev_controlled_auths', 'prev_permissions'].map((name) => `${name} is missing`),
    )
  })

  test('a node without account queries, or no node, is named as the cause', async () => {
    const [{ body: info }] = samplesOf('get_info')
    const what = 'unspecified'
    const missing = {
      code: 404,
      message: 'Not Found',
      error: { code: 0, name: 'exception', what, details: [{ message: 'Unknown Endpoint' }] },
    }
    const node = createServer(({ url }, response) => {
      const isInfo = url.endsWith('get_info')
      response.writeHead(isInfo ? 200 : 404).end(JSON.stringify(isInfo ? info : missing))
    })
    await new Promise((resolve) => node.listen(0, '127.0.0.1', resolve))
    onTestFinished(() => node.close().closeAllConnections())
    const public_key = samplesOf('get_accounts_by_authorizers')[0].request.keys[0]
    for (const [env, cause] of [
      [{ RPC_URL: `http://127.0.0.1:${node.address().port}` }, 'enable-account-queries'],
      [{}, 'RPC_URL'],
    ]) {
      const server = await otherServer(env)
      for (const path of [
        '/v2/state/get_key_accounts',
        '/v1/history/get_key_accounts',
        '/v1/history/get_controlled_accounts',
      ]) {
        const { status, body } = await server.post(path, { public_key, controlling_account: 'alice' })
        expect([status, body.message]).toEqual([503, expect.stringContaining(cause)])
      }
    }
  })

  test.for([
    ['get_tokens', {}, 'account'],
    ['get_tokens', { account: "a' OR 1=1" }, 'account'],
    ['get_key_accounts', { public_key: 'EOS6MRyAjQq8ud7hVNYcfnVPJqcVpscN5So8BhtHuGYqET5GDW5CW' }, 'public_key'],
    ['get_key_accounts', { public_key: 'PUB_R1_6MRyAjQq8ud7hVNYcfnVPJqcVpscN5So8BhtHuGYqET5BoDq63' }, 'public_key'],
    ['get_key_accounts', { public_key: 'alice' }, 'public_key'],
    ['get_top_holders', {}, 'contract'],
    ['get_top_holders', { symbol: '%' }, 'symbol'],
    ['get_voters', { producer: 'a,B' }, 'producer'],
    ['get_proposals', { executed: 'maybe' }, 'executed'],
  ])('%s with %o names the bad parameter', async ([route, query, parameter]) => {
    const { status, body } = await served.get(`/v2/state/${route}`, query)
    expect([status, body.message.split(' ')[0]]).toEqual([400, parameter])
  })
})
