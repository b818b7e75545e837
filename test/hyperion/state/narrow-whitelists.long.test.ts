import { APIClient } from '@wharfkit/antelope'
import { HyperionAPIClient } from '@wharfkit/hyperion'
import { describe, expect, test, vi } from 'vitest'
import { hyperionClient } from '../../support/hyperion.js'
import { startApiOn } from '../../support/in-process.js'
import { expectedRows, lacksRecordings } from '../../support/node/recordings.js'
import { replayRig } from '../../support/rig.js'
import { SOON } from '../../support/waiting.js'

const manifestOf = (...entries) =>
  JSON.stringify({ app_name: 'test', whitelist: entries.map((entry) => ({ chain: 'l1', ...entry })) })

async function serve(context, entries, env = {}) {
  const rig = await replayRig(context, 'accounts', { manifest: manifestOf(...entries), env })
  await rig.index({ to: 92 })
  const { origin } = await startApiOn(rig.url, { RPC_URL: rig.node.rpcUrl }, context.onTestFinished)
  const client = hyperionClient(() => origin)
  const get = async (path, query = {}) => (await client.get(`/v2/${path}`, query)).body
  const refuses = async (path, query, statusCode, message) =>
    expect(await get(path, query)).toMatchObject({ statusCode, message: expect.stringMatching(message) })
  return { rig, get, refuses, origin }
}

describe.skipIf(lacksRecordings())('state under a narrow whitelist', () => {
  test('each route answers for what is stored, or names the entry that it needs', async (context) => {
    const vault = { contract: 'vault', tables: ['*'] }
    const ofAlice = { contract: 'eosio.token', actions: ['*'], tables: [{ table: 'accounts', scopes: ['alice'] }] }
    const { rig, get, refuses } = await serve(context, [
      vault,
      ofAlice,
      { contract: 'stable.coin', tables: ['accounts'] },
    ])
    const contracts = async (account) =>
      (await get('state/get_tokens', { account })).tokens?.map(({ contract }) => contract)
    expect(await contracts('alice')).toEqual(['eosio.token', 'eosio.token', 'stable.coin', 'stable.coin'])
    expect(await contracts('bob')).toEqual(['stable.coin', 'stable.coin'])
    expect(await get('state/get_account', { account: 'bob' })).toMatchObject({ links: [] })
    for (const [path, query, entry] of [
      ['state/get_top_holders', { contract: 'eosio.token' }, /eosio.token.*accounts/],
      ['state/get_top_holders', { symbol: 'SYS' }, /eosio.token.*accounts/],
      ['state/get_account', { account: 'alice' }, /eosio.*linkauth/],
      ['state/get_links', {}, /eosio.*linkauth/],
      ['state/get_voters', {}, /eosio.*voters/],
      ['state/get_proposals', {}, /eosio.msig.*approvals2/],
      ['history/get_deltas', { code: 'vault,carol' }, /carol/],
      ['history/get_deltas', { code: 'eosio.token', scope: 'bob' }, /scope bob/],
      ['history/get_table_state', { code: 'eosio.token', table: 'accounts', block_num: 50 }, /eosio.token.*accounts/],
      ['history/get_abi_snapshot', { contract: 'carol' }, /carol/],
    ])
      await refuses(path, query, 422, entry)

    // The rows of a token that has left the whitelist stay, and are no longer kept up to date.
    await rig.apply({ 'mappings/app.yml': manifestOf(vault, ofAlice) })
    await vi.waitFor(async () => expect(await contracts('alice')).toEqual(['eosio.token', 'eosio.token']), SOON)
    await refuses('state/get_tokens', { account: 'bob' }, 422, /eosio.token.*accounts.*bob/)

    await rig.apply({ 'mappings/app.yml': manifestOf(vault, { contract: 'eosio.token', tables: ['accounts'] }) })
    await vi.waitFor(() => refuses('state/get_tokens', { account: 'bob' }, 503, /eosio.token.*not ready/), SOON)
    await refuses('state/get_top_holders', { contract: 'eosio.token' }, 503, /not ready/)
    await refuses('history/get_deltas', { code: 'eosio.token', scope: 'bob' }, 503, /lacks the blocks/)
  })

  test('from a late first block, nothing older is made up', async (context) => {
    const entries = [
      { contract: 'eosio', actions: ['linkauth', 'unlinkauth'] },
      { contract: 'eosio.token', actions: ['*'], tables: ['*'] },
    ]
    const { get, refuses, origin } = await serve(context, entries, { INDEX_FROM_BLOCK: '41' })
    const { state } = new HyperionAPIClient(new APIClient({ url: origin })).v2
    expect((await state.get_account('alice')).links).toHaveLength(4)
    expect((await state.get_links('alice')).links).toHaveLength(4)
    const { links, tokens } = await get('state/get_account', { account: 'alice' })
    expect(tokens.map(({ quantity }) => quantity)).toEqual(['87769.6534 SYS', '703 GOLD'])
    expect(Object.fromEntries(links.map(({ code, block_num }) => [code, block_num]))).toEqual(
      Object.fromEntries(
        expectedRows('accounts', 'permission_links').map(({ contract, block_num }) => [
          contract,
          block_num > 40 ? block_num : 0,
        ]),
      ),
    )
    await refuses('state/get_links', { code: 'vault' }, 400, /^account .*genesis/)
    await refuses('history/get_abi_snapshot', { contract: 'eosio.token', block: 30 }, 422, /start_block/)
    expect(await get('history/get_abi_snapshot', { contract: 'eosio.token', block: 60 })).toMatchObject({
      present: true,
    })
    await refuses(
      'history/get_table_state',
      { code: 'eosio.token', table: 'accounts', block_num: 30 },
      422,
      /not known/,
    )
  })

  test('from a late first block, * does not pass a quiet contract off as empty', async (context) => {
    const entries = [{ contract: '*', actions: ['*'], tables: ['*'] }]
    const { get, refuses } = await serve(context, entries, { INDEX_FROM_BLOCK: '85' })
    await refuses('state/get_top_holders', { contract: 'stable.coin' }, 422, /contract: 'stable.coin'.*accounts/)
    await refuses('state/get_proposals', {}, 422, /contract: 'eosio.msig'.*approvals2/)
    expect((await get('state/get_top_holders', { contract: 'eosio.token' })).holders).toHaveLength(
      expectedRows('accounts', 'table_rows').filter((row) => row.contract === 'eosio.token' && row.table === 'accounts')
        .length,
    )
    for (const route of ['get_tokens', 'get_account'])
      expect(await get(`state/${route}`, { account: 'alice' })).toMatchObject({
        tokens: [{ contract: 'eosio.token' }, { contract: 'eosio.token' }],
        message: expect.stringMatching(/may be lacking/),
      })
  })

  test('with old deltas omitted, a page that ends before them is given, with a lower bound for its total', async (context) => {
    const { rig, get, refuses } = await serve(context, [{ contract: 'eosio.token', tables: ['*'] }])
    await rig.query(`UPDATE internal.progress SET without_deltas = '{[1,40)}', folded_to = 39; NOTIFY shipgraph`)
    const later = expectedRows('accounts', 'table_deltas').filter(
      (one) => one.contract === 'eosio.token' && one.block_num > 39,
    )
    const totalOf = async (query) => (await get('history/get_deltas', query)).total
    await vi.waitFor(
      async () => expect(await totalOf({ limit: 2 })).toEqual({ value: later.length, relation: 'gte' }),
      SOON,
    )
    expect(await totalOf({ after: 40, limit: 1000 })).toEqual({ value: later.length, relation: 'eq' })
    await refuses('history/get_deltas', { limit: 1000 }, 422, /old-deltas/)
  })
})
