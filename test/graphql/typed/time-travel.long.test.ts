import { describe, expect, test } from 'vitest'
import { writeFiles } from '../../support/cli.js'
import { SOON, setUp } from '../../support/indexing.js'
import { lacksRecordings } from '../../support/recordings.js'
import { socketClient, watch } from '../../support/served.js'
import { expectFoldAt, folder, range, stateAt } from './fold.js'

const INCOMPLETE = 'history-incomplete'
const statesAt = (origin, blocks, where?) => Promise.all(blocks.map((block) => stateAt(origin, block, where)))

describe.skipIf(lacksRecordings())('at_block', () => {
  test('equals a fold of the deltas at every block of forks, and a subscription to it follows a fork', async () => {
    const { replay, start, reaches } = await setUp('forks', { replay: { at: 111 } })
    const origin = await start().url
    await reaches(111)
    const seen = watch(socketClient(origin), 'subscription { table_rows(at_block: 105) { data } }')
    await expect.poll(seen.last, SOON).toBeDefined()
    const dropped = seen.last()
    while (!replay.done) {
      replay.advance(25)
      await reaches(replay.head)
    }
    await expectFoldAt(origin, 'forks', range(1, 397))
    await expect.poll(() => seen.results.length, SOON).toBeGreaterThan(1)
    expect(seen.last()).not.toEqual(dropped)
  })

  test('after a state load, it is exact from the load on, and after a backfill everywhere', async () => {
    const { replay, start, reaches, ready, must } = await setUp('forks', {
      replay: { at: 200 },
      env: { INDEX_FROM_BLOCK: '180' },
    })
    const origin = await start().url
    await reaches(200)
    await ready()
    replay.advance(1000)
    await reaches(397)
    expect(await statesAt(origin, [100, 179, 199])).toEqual([INCOMPLETE, INCOMPLETE, INCOMPLETE])
    await expectFoldAt(origin, 'forks', [...range(200, 215), 305, 306, 340, 397])

    await must('index --from 1 --to 120')
    await expectFoldAt(origin, 'forks', [1, 50, 120, 200, 397])
    expect(await statesAt(origin, [121, 190])).toEqual([INCOMPLETE, INCOMPLETE])
  })

  test('after pruning, it is exact within the window and an error under it', async () => {
    const env = { PARTITION_SIZE: '100', MAX_RETAINED_BLOCKS: '100' }
    const { start, must, value } = await setUp('forks', { env })
    await must('index --to 397', { MAX_RETAINED_BLOCKS: '0' })
    const origin = await start().url
    await expect.poll(() => value('SELECT min(block_num) FROM table_deltas'), SOON).toBeGreaterThan(200)
    await expectFoldAt(origin, 'forks', [...range(200, 210), 300, 397])
    expect(await statesAt(origin, [1, 100, 199])).toEqual([INCOMPLETE, INCOMPLETE, INCOMPLETE])
  })

  test("it works from a restored node's first block", async () => {
    const { start, reaches, ready } = await setUp('restored', { env: { INDEX_FROM_BLOCK: '116' } })
    const origin = await start().url
    await reaches(131)
    await ready()
    await expectFoldAt(origin, 'restored', [116, 117, 125, 131])
    expect(await stateAt(origin, 115)).toBe(INCOMPLETE)
  })

  test('a hole in the blocks, or a contract whose history is still due, is an error only where it matters', async () => {
    const { start, must, query, cwd } = await setUp('forks', { manifest: ['eosio.token'] })
    await must('index --to 150')
    const late = { app_name: 'late', whitelist: [{ chain: 'l1', contract: 'ledger', actions: [], tables: ['*'] }] }
    writeFiles(cwd, { 'mappings/late.yml': JSON.stringify(late) })
    const origin = await start('start --only api').url
    await expect.poll(() => query('SELECT FROM whitelists'), SOON).toHaveLength(2)
    await query('DELETE FROM blocks WHERE block_num = 90')
    const [tokens, ledger] = ['eosio.token', 'ledger'].map((contract) => ({ contract: { _eq: contract } }))
    const expected = folder('forks')(89, ({ contract }) => contract === 'eosio.token')
    expect(await statesAt(origin, [89, 90, 150], tokens)).toEqual([expected, INCOMPLETE, INCOMPLETE])
    expect(await stateAt(origin, 89, ledger)).toBe(INCOMPLETE)
    expect(await stateAt(origin, 89)).toBe(INCOMPLETE)
  })

  test('a load of some scopes does not answer for a whitelist that has been widened', async () => {
    const manifest = (scopes) =>
      JSON.stringify({
        app_name: 'test',
        whitelist: [{ chain: 'l1', contract: 'eosio.token', actions: [], tables: [{ table: 'accounts', scopes }] }],
      })
    const { start, must, cwd, ready, query } = await setUp('forks', {
      manifest: manifest(['alice']),
      env: { INDEX_FROM_BLOCK: '390' },
    })
    const indexer = start()
    await ready()
    const alice = folder('forks')(397, ({ scope }) => scope === 'alice')
    await expect.poll(async () => stateAt(await indexer.url, 397), SOON).toEqual(alice)
    await indexer.stop()
    // Without RPC, the new scopes get their blocks and never their state.
    writeFiles(cwd, { 'mappings/app.yml': manifest(['*']) })
    await must('index --to 397', { RPC_URL: '' })
    expect(await query('SELECT FROM block_gaps')).toEqual([])
    expect(await stateAt(await start('start --only api').url, 397)).toBe(INCOMPLETE)
  })
})
