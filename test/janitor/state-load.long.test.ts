import { describe, expect, test } from 'vitest'
import { runHeadSyncer } from '../../src/indexer/head-syncer.js'
import { verify } from '../../src/janitor/inspect/verify.js'
import { review } from '../../src/janitor/review/review.js'
import { flawedRpc, flawedShip } from '../support/node/flawed-node.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

const LOADED = ['--from', '100', '--loaded']
const READY = 'SELECT array_agg(contract ORDER BY contract) FROM whitelists WHERE history_ready'

describe.skipIf(lacksRecordings())('the state of a recording', () => {
  test('is loaded in pages at a start in mid-chain, and a load goes on after a crash', async (context) => {
    const env = { INDEX_FROM_BLOCK: '100' }
    const { node, start, index, check, value } = await replayRig(context, 'tour', { replay: { pageLimit: 7 }, env })
    const HALF_DONE = `SELECT json_build_object('code', contract, 'table', "table", 'rows', row_count) FROM internal.state_loads
      WHERE next_scope IS NOT NULL AND row_count > 0`
    let halfDone: unknown
    const rpc = await flawedRpc(context, node.rpcUrl, {
      async answer({ method }) {
        if (method === 'get_info') halfDone ??= await value(HALF_DONE)
        if (halfDone) return [503, {}]
      },
    })
    const first = start({ RPC_URL: rpc.url })
    await until(() => halfDone)
    await first.stop()
    const log = await index({ to: 115 })
    const all = expectedRows('tour', 'table_rows').filter(
      (row) => row.contract === halfDone.code && row.table === halfDone.table,
    )
    expect(log).toContain(`loaded ${all.length} rows of ${halfDone.code} ${halfDone.table}`)
    expect(log).toContain('puppet unlisted cannot be read over RPC')
    expect(await check(...LOADED)).toBe('')
  })

  test("is not a pruned node's first block, and the range under that is unavailable", async (context) => {
    const { cli, gaps, check } = await replayRig(context, 'tour', { replay: { pageLimit: 7, firstBlock: 100 } })
    expect(await cli('index --from 1 --to 115').exited).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('1-99'),
    })
    expect(await gaps()).toEqual([{ first_block: 1, last_block: 99, reason: 'unavailable', contract: null }])
    expect(await check(...LOADED)).toBe('')
  })

  test("is a restored node's first block, which is no gap", async (context) => {
    const { index, check, gaps } = await replayRig(context, 'restored', { env: { INDEX_FROM_BLOCK: '116' } })
    expect(await index({ to: 131 })).not.toContain('over RPC')
    expect(await check()).toBe('')
    expect(await gaps()).toEqual([])
  })

  test('is read over RPC if that block is too large, which is asked for once', async (context) => {
    const { node, index, check, gaps } = await replayRig(context, 'restored', { env: { INDEX_FROM_BLOCK: '116' } })
    const ship = await flawedShip(context, node.shipUrl, {
      block: (_, num) => (num === 116 ? Buffer.alloc(2 ** 20 + 1) : undefined),
    })
    const log = await index({ to: 131 }, { SHIP_WS_URL: ship.url, SHIP_MAX_MESSAGE_MB: '1' })
    expect(log).toContain('the state in block 116 is over SHIP_MAX_MESSAGE_MB')
    expect(ship.seen.blocks.filter((num) => num === 116)).toHaveLength(1)
    expect(await check('--from', '117', '--loaded')).toBe('')
    expect(await gaps()).toEqual([])
  })
})

describe.concurrent('a load', () => {
  const midChain = (context) => devRig(context, { env: { INDEX_FROM_BLOCK: '25' } })

  test('is not called ready from the commit of a fork under its rows until they are read again', async (context) => {
    const { chain, index, start, value, matchesModel } = await midChain(context)
    await index({ to: 40 })
    expect(await value(READY)).toEqual(['eosio.token', 'guestbook'])
    chain.fork(5)
    const head = start({}, runHeadSyncer)
    await until(() => head.said('fork: ').length)
    expect(await value(READY)).toBeNull()
    await head.stop()
    chain.extend(4)
    const { said } = start()
    await matchesModel()
    expect(said('so they are read again')).not.toEqual([])
  })

  test('is not called ready while its rows are ahead of the stored blocks', async (context) => {
    const { index, value, matchesModel } = await midChain(context)
    await index({ to: 35 })
    expect(await value(READY)).toBeNull()
    await index({ to: 40 })
    await matchesModel()
  })

  test('that needs a dead RPC holds back no other entry', async (context) => {
    const { node, index, apply, start, value, matchesModel } = await devRig(context, { manifest: ['eosio.token'] })
    await index({ to: 40 })
    await apply(['eosio.token', 'guestbook'])
    await value('UPDATE whitelists SET history_ready = false')
    const dead = await flawedRpc(context, node.rpcUrl, { answer: () => [503, {}] })
    await expect(start({ RPC_URL: dead.url }, review).result).rejects.toThrow('it answered 503')
    expect(await value(READY)).toEqual(['eosio.token'])
    start({ RPC_URL: dead.url })
    await matchesModel()
  })

  test('of a table that the node refuses is reported, and the others are loaded', async (context) => {
    const { node, index, start, query, value } = await midChain(context)
    const refusal = [500, { error: { code: 3015009, name: 'abi_circular_def_exception' } }]
    const rpc = await flawedRpc(context, node.rpcUrl, {
      answer: ({ method, code }) => (method === 'get_table_rows' && code === 'guestbook' ? refusal : undefined),
    })
    const reported = 'guestbook entries cannot be read over RPC, since the node refuses it (abi_circular_def_exception)'
    expect(await index({ to: 40 }, { RPC_URL: rpc.url })).toContain(reported)
    expect(await query(`SELECT "table" FROM internal.state_loads WHERE unreadable IS NOT NULL`)).toEqual([
      { table: 'entries' },
    ])
    expect(await value(READY)).toEqual(['eosio.token', 'guestbook'])
    expect(await start({ RPC_URL: rpc.url }, verify).result).toMatchObject({
      rows: [],
      notes: expect.arrayContaining([reported]),
    })
  })

  test('is tried again if the ABI that lacked its table is forked away', async (context) => {
    const { node, chain, index, start, reaches, matchesModel } = await midChain(context)
    const head = start({}, runHeadSyncer)
    await reaches(40)
    await head.stop()
    const rpc = await flawedRpc(context, node.rpcUrl, {
      answer: ({ method, account_name }) =>
        method === 'get_raw_abi' && account_name === 'guestbook' ? [200, { abi: '' }] : undefined,
    })
    expect(await index({ to: 40 }, { RPC_URL: rpc.url })).toContain('guestbook entries cannot be read over RPC')
    chain.fork(1)
    const { said } = start()
    await until(() => said('rows of guestbook entries over RPC').length)
    await matchesModel()
  })
})
