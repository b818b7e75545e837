import { describe, expect, test } from 'vitest'
import { socketClient, watch } from '../../support/clients.js'
import { startApiOn } from '../../support/in-process.js'
import { lacksRecordings } from '../../support/node/recordings.js'
import { afterEdit } from '../../support/postgres/citus.js'
import { replayRig } from '../../support/rig.js'
import { SOON } from '../../support/waiting.js'
import { expectFoldAt, folder, range, stateAt } from './fold.js'

const INCOMPLETE = 'history-incomplete'
const statesAt = (origin, blocks, where?) => Promise.all(blocks.map((block) => stateAt(origin, block, where)))

describe.skipIf(lacksRecordings())('at_block', () => {
  test('equals a fold of the deltas at every block of forks, and a subscription to it follows a fork', async (context) => {
    const { url, node, start, standsAt } = await replayRig(context, 'forks', { replay: { at: 111 } })
    start()
    const { origin } = await startApiOn(url)
    await standsAt(111)
    const seen = watch(socketClient(origin), 'subscription { table_rows(at_block: 105) { data } }')
    await expect.poll(seen.last, SOON).toBeDefined()
    const dropped = seen.last()
    while (!node.done) {
      node.advance(25)
      await standsAt(node.head)
    }
    await expectFoldAt(origin, 'forks', range(1, 397))
    await expect.poll(() => seen.results.length, SOON).toBeGreaterThan(1)
    expect(seen.last()).not.toEqual(dropped)
  })

  test('after a state load, it is exact from the load on, and after a backfill everywhere', async (context) => {
    const { url, node, start, standsAt, ready, index } = await replayRig(context, 'forks', {
      replay: { at: 200 },
      env: { INDEX_FROM_BLOCK: '180' },
    })
    start()
    const { origin } = await startApiOn(url)
    await standsAt(200)
    await ready()
    node.advance(1000)
    await standsAt(397)
    expect(await statesAt(origin, [100, 179, 199])).toEqual([INCOMPLETE, INCOMPLETE, INCOMPLETE])
    await expectFoldAt(origin, 'forks', [...range(200, 215), 305, 306, 340, 397])

    await index({ from: 1, to: 120 })
    await expectFoldAt(origin, 'forks', [1, 50, 120, 200, 397])
    expect(await statesAt(origin, [121, 190])).toEqual([INCOMPLETE, INCOMPLETE])
  })

  test('after pruning, it is exact within the window and an error under it', async (context) => {
    const env = { PARTITION_SIZE: '100', MAX_RETAINED_BLOCKS: '100' }
    const { url, start, index, value } = await replayRig(context, 'forks', { env })
    await index({ to: 397 }, { MAX_RETAINED_BLOCKS: '0' })
    start()
    const { origin } = await startApiOn(url)
    await expect.poll(() => value('SELECT min(block_num) FROM table_deltas'), SOON).toBeGreaterThan(200)
    await expectFoldAt(origin, 'forks', [...range(200, 210), 300, 397])
    expect(await statesAt(origin, [1, 100, 199])).toEqual([INCOMPLETE, INCOMPLETE, INCOMPLETE])
  })

  test("it works from a restored node's first block", async (context) => {
    const { url, start, standsAt, ready } = await replayRig(context, 'restored', { env: { INDEX_FROM_BLOCK: '116' } })
    start()
    const { origin } = await startApiOn(url)
    await standsAt(131)
    await ready()
    await expectFoldAt(origin, 'restored', [116, 117, 125, 131])
    expect(await stateAt(origin, 115)).toBe(INCOMPLETE)
  })

  test('a hole in the blocks, or a contract whose history is still due, is an error only where it matters', async (context) => {
    const { url, index, query, apply } = await replayRig(context, 'forks', { manifest: ['eosio.token'] })
    await index({ to: 150 })
    const late = { app_name: 'late', whitelist: [{ chain: 'l1', contract: 'ledger', actions: [], tables: ['*'] }] }
    await apply({ 'mappings/late.yml': JSON.stringify(late) })
    const { origin } = await startApiOn(url)
    await expect.poll(() => query('SELECT FROM whitelists'), SOON).toHaveLength(2)
    await query('DELETE FROM blocks WHERE block_num = 90')
    await afterEdit(query, 90)
    const [tokens, ledger] = ['eosio.token', 'ledger'].map((contract) => ({ contract: { _eq: contract } }))
    const expected = folder('forks')(89, ({ contract }) => contract === 'eosio.token')
    expect(await statesAt(origin, [89, 90, 150], tokens)).toEqual([expected, INCOMPLETE, INCOMPLETE])
    expect(await stateAt(origin, 89, ledger)).toBe(INCOMPLETE)
    expect(await stateAt(origin, 89)).toBe(INCOMPLETE)
  })

  test('a load of some scopes does not answer for a whitelist that has been widened', async (context) => {
    const manifest = (scopes) =>
      JSON.stringify({
        app_name: 'test',
        whitelist: [{ chain: 'l1', contract: 'eosio.token', actions: [], tables: [{ table: 'accounts', scopes }] }],
      })
    const { url, start, index, apply, ready, query } = await replayRig(context, 'forks', {
      manifest: manifest(['alice']),
      env: { INDEX_FROM_BLOCK: '390' },
    })
    const indexer = start()
    const { origin } = await startApiOn(url)
    await ready()
    const alice = folder('forks')(397, ({ scope }) => scope === 'alice')
    await expect.poll(() => stateAt(origin, 397), SOON).toEqual(alice)
    await indexer.stop()
    // Without RPC, the new scopes get their blocks and never their state.
    await apply({ 'mappings/app.yml': manifest(['*']) })
    await index({ to: 397 }, { RPC_URL: '' })
    expect(await query('SELECT FROM block_gaps')).toEqual([])
    expect(await stateAt((await startApiOn(url)).origin, 397)).toBe(INCOMPLETE)
  })
})
