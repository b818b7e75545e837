import { APIClient, Asset, Name } from '@wharfkit/antelope'
import { HyperionAPIClient } from '@wharfkit/hyperion'
import { describe, expect, test } from 'vitest'
import { startDevNode } from '../../../src/devchain/dev-node.js'
import { applyProject, manifestFor, projectFor } from '../../support/cli.js'
import { differencesFromSample, hyperionClient, presetFile } from '../../support/hyperion.js'
import { indexing, inProcess } from '../../support/in-process.js'
import { lacksShared } from '../../support/outside.js'
import { serveDatabase } from '../../support/served.js'
import { publicAbi, ScriptedChain } from './scripted-chain.js'

const plain = (value) => JSON.parse(JSON.stringify(value))
const keyOf = (name) => BigInt(String(Name.from(name).value))
const level = (actor) => ({ actor, permission: 'active' })
const NEVER = '1970-01-01T00:00:00.000'

const voter = (owner, weight, more = {}) => ({
  ...{ contract: 'eosio', table: 'voters', scope: 'eosio', key: keyOf(owner) },
  data: {
    ...{ owner, proxy: '', producers: [], staked: '1', last_stake: '1', last_vote_weight: weight },
    ...{ proxied_vote_weight: 0, is_proxy: false, flags1: 0, reserved2: 0, reserved3: '0.0000 EOS' },
    ...more,
  },
})

const balance = (contract, scope, quantity, more = {}) => ({
  ...{ contract, table: 'accounts', scope, key: BigInt(String(Asset.from(quantity).symbol.code.value)) },
  data: { balance: quantity },
  ...more,
})

/** `requested` and `provided` map each actor to a time. The older table `approvals` keeps none. */
function approvals(scope, proposal_name, requested, provided, { table = 'approvals2', present = true } = {}) {
  const listOf = (times) =>
    Object.entries(times).map(([actor, time]) => (table === 'approvals' ? level(actor) : { level: level(actor), time }))
  const data = {
    version: 1,
    proposal_name,
    requested_approvals: listOf(requested),
    provided_approvals: listOf(provided),
  }
  return { contract: 'eosio.msig', table, scope, key: keyOf(proposal_name), present, data }
}

const trx = {
  ...{ expiration: NEVER, ref_block_num: 0, ref_block_prefix: 0, max_net_usage_words: 0, max_cpu_usage_ms: 0 },
  ...{ delay_sec: 0, context_free_actions: [], actions: [], transaction_extensions: [] },
}
const msig = (action, proposer, proposal_name, ...actors) => [
  'eosio.msig',
  action,
  {
    proposer,
    proposal_name,
    trx,
    requested: actors.map(level),
    level: level(actors[0]),
    executer: proposer,
    canceler: proposer,
  },
]

/** The chain, with the voters and the proposals that it must give, in order. */
function script() {
  const token = publicAbi('eosio.token-26b8b31d')
  const chain = new ScriptedChain({
    eosio: publicAbi('eosio-3361d499'),
    'eosio.msig': publicAbi('eosio.msig-1b1bbc20'),
    big: token,
    dex: token,
    hidden: { ...token, tables: [] },
  })
  const timeOf = (block) => new Date(chain.block(block).timeMs).toISOString().slice(0, -1)
  const voted = chain.script({
    rows: [
      voter('whale', 4.9849102353891966e39, { producers: ['one', 'two'] }),
      voter('proxy', 9e10, { producers: ['one'], is_proxy: true }),
      voter('follower', 1e10, { proxy: 'proxy' }),
      voter('small', 1e20),
      voter('gone', 1e30),
      balance('big', 'zoe', '461168601842738.7902 BIG'),
      balance('big', 'amy', '461168601842738.7903 BIG'),
      balance('dex', 'amy', '5.0000 BIG', { key: 7n }),
      balance('hidden', 'amy', '1.50 RICH', { layout: 'big' }),
    ],
  })
  const revoted = chain.script({
    rows: [voter('small', 2.5, { producers: ['two'] }), { ...voter('gone', 1e30), present: false }],
  })
  const first = chain.script({
    actions: [
      msig('propose', 'alice', 'open', 'bob', 'carol'),
      msig('propose', 'alice', 'done', 'bob', 'dave'),
      msig('propose', 'alice', 'dropped', 'bob'),
      msig('propose', 'bob', 'again', 'erin'),
    ],
    rows: [
      approvals('alice', 'open', { bob: NEVER, carol: NEVER }, {}),
      approvals('alice', 'done', { bob: NEVER, dave: NEVER }, {}),
      approvals('alice', 'dropped', { bob: NEVER }, {}),
      approvals('bob', 'again', { erin: NEVER }, {}),
      approvals('carol', 'oldopen', { bob: NEVER }, { dave: NEVER }, { table: 'approvals' }),
      approvals('carol', 'olddone', {}, { dave: NEVER }, { table: 'approvals' }),
    ],
  })
  const approved = chain.script({
    actions: [msig('approve', 'alice', 'open', 'bob'), msig('cancel', 'alice', 'dropped')],
    rows: [
      approvals('alice', 'open', { carol: NEVER }, { bob: timeOf(first) }),
      approvals('alice', 'dropped', { bob: NEVER }, {}, { present: false }),
    ],
  })
  // This delete has the row as it was when the block began.
  const done = chain.script({
    actions: [msig('approve', 'alice', 'done', 'bob'), msig('exec', 'alice', 'done')],
    rows: [approvals('alice', 'done', { bob: NEVER, dave: NEVER }, {}, { present: false })],
  })
  const oldDone = chain.script({
    actions: [msig('exec', 'carol', 'olddone')],
    rows: [approvals('carol', 'olddone', {}, { dave: NEVER }, { table: 'approvals', present: false })],
  })
  const atOnce = chain.script({
    actions: [
      msig('propose', 'dave', 'atonce', 'carol', 'erin'),
      ...[
        ['approve', 'erin'],
        ['approve', 'carol'],
        ['unapprove', 'erin'],
      ].map(([action, actor]) => msig(action, 'dave', 'atonce', actor)),
      msig('exec', 'dave', 'atonce'),
    ],
  })
  const again = chain.script({
    actions: [
      msig('approve', 'bob', 'again', 'erin'),
      msig('exec', 'bob', 'again'),
      msig('propose', 'bob', 'again', 'alice'),
    ],
    rows: [approvals('bob', 'again', { alice: NEVER }, {})],
  })
  const listOf = (times) => Object.entries(times).map(([actor, time]) => ({ ...level(actor), time }))
  const proposals = [
    ['bob', 'again', again, false, { alice: NEVER }, {}],
    ['bob', 'again', again, true, {}, { erin: timeOf(again) }],
    ['dave', 'atonce', atOnce, true, { erin: timeOf(atOnce) }, { carol: timeOf(atOnce) }],
    ['carol', 'olddone', oldDone, true, {}, { dave: NEVER }],
    ['alice', 'done', done, true, { dave: NEVER }, { bob: timeOf(done) }],
    ['alice', 'open', approved, false, { carol: NEVER }, { bob: timeOf(first) }],
    ['carol', 'oldopen', first, false, { bob: NEVER }, { dave: NEVER }],
  ].map(([proposer, proposal_name, block_num, executed, requested, provided]) => ({
    ...{ proposer, proposal_name, block_num, executed, primary_key: String(keyOf(proposal_name)) },
    requested_approvals: listOf(requested),
    provided_approvals: listOf(provided),
  }))
  const voters = [
    { account: 'whale', weight: 4.9849102353891966e39, last_vote: voted },
    { account: 'proxy', weight: 9e10, last_vote: voted },
    { account: 'follower', weight: 1e10, last_vote: voted },
    { account: 'small', weight: 2.5, last_vote: revoted },
  ]
  return { chain, voters, proposals }
}

describe.skipIf(lacksShared()).each([
  ['the preset', presetFile()],
  ['no typed fields', manifestFor(['*'])],
])('rows of the public ABIs, with %s', (_, manifest) => {
  const expected = {}
  const served = serveDatabase(async ({ url, database }, cleanUp) => {
    Object.assign(expected, script())
    const node = await startDevNode(expected.chain)
    cleanUp(node.close)
    await applyProject(database, projectFor(manifest, cleanUp))
    const env = { PG_DATABASE_URL: url, INDEX_FROM_BLOCK: '0', SHIP_WS_URL: node.shipUrl }
    await inProcess(env, indexing({ to: expected.chain.head.num })).result
  })
  const client = hyperionClient(() => served.origin)
  const get = async (route, query = {}) => (await client.get(`/v2/state/${route}`, query)).body
  const state = () => new HyperionAPIClient(new APIClient({ url: served.origin })).v2.state

  test('get_voters', async () => {
    const names = async (query) => (await get('get_voters', query)).voters.map(({ account }) => account)
    expect(await get('get_voters')).toMatchObject({ voters: expected.voters })
    expect(differencesFromSample('v2-get_voters', await get('get_voters'))).toEqual([])
    expect(await names({ producer: 'two' })).toEqual(['whale', 'small'])
    expect(await names({ producer: 'two,one' })).toEqual(['whale'])
    expect(await names({ producer: 'one', proxy: true })).toEqual(['proxy'])
    const { voters } = plain(await state().get_voters(undefined, false, 1, 2))
    expect(voters.map(({ account }) => account)).toEqual(['proxy', 'follower'])
  })

  test('get_proposals gives the open and the executed ones, with the approvals that they had', async () => {
    expect(await get('get_proposals')).toMatchObject({ proposals: expected.proposals })
    expect(differencesFromSample('v2-get_proposals', await get('get_proposals'))).toEqual([])
    const page = plain(await state().get_proposals({ skip: 1, limit: 4 }))
    expect([page.total.value, page.proposals]).toEqual([7, expected.proposals.slice(1, 5)])
  })

  test('get_proposals by every filter', async () => {
    const has = (list, actors) => list.some(({ actor }) => actors.split(',').includes(actor))
    const tests = {
      proposer: (one, name) => one.proposer === name,
      proposal: (one, name) => one.proposal_name === name,
      requested: (one, actors) => has(one.requested_approvals, actors),
      provided: (one, actors) => has(one.provided_approvals, actors),
      account: (one, actors) => has([...one.requested_approvals, ...one.provided_approvals], actors),
      executed: (one, executed) => one.executed === executed,
    }
    for (const query of [
      ...['alice', 'bob', 'dave', 'erin', 'carol,erin', 'nobody'].flatMap((actors) =>
        ['requested', 'provided', 'account'].map((key) => ({ [key]: actors })),
      ),
      { proposer: 'alice' },
      { proposal: 'again' },
      { proposal: 'dropped' },
      { executed: true },
      { executed: false, account: 'bob' },
      { requested: 'dave', provided: 'bob', proposer: 'alice' },
    ]) {
      const proposals = expected.proposals.filter((one) =>
        Object.entries(query).every(([key, value]) => tests[key](one, value)),
      )
      expect(await get('get_proposals', query), JSON.stringify(query)).toMatchObject({
        total: { value: proposals.length, relation: 'eq' },
        proposals,
      })
    }
  })

  test("a row is a balance if its key is its symbol, whatever the contract's ABI lists", async () => {
    const { tokens } = await get('get_tokens', { account: 'amy' })
    expect(tokens.map(({ contract, quantity }) => `${quantity} of ${contract}`)).toEqual([
      '461168601842738.7903 BIG of big',
      '1.50 RICH of hidden',
    ])
    const { holders } = await get('get_top_holders', { symbol: 'BIG' })
    expect(holders.map(({ owner }) => owner)).toEqual(['amy', 'zoe'])
  })
})
