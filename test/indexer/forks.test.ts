import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, onTestFinished, test } from 'vitest'
import { PostgresServer } from '../../src/store/embedded/postgres-server.js'
import { scratchFolder } from '../support/cli.js'
import { SOON, setUp } from '../support/indexing.js'
import { lacksRecordings, testReplay } from '../support/recordings.js'

const live = (env = {}, more = {}) =>
  setUp('forks', { replay: { at: 30 }, env: { PARTITION_SIZE: '50', ...env }, ...more })

describe.skipIf(lacksRecordings())('forks played live', () => {
  test.each([1, 20])('a block every %i ms', async (ms) => {
    const { replay, start, reaches, check, value } = await live()
    const indexer = start()
    await reaches(30)
    replay.play(ms)
    await reaches(397)
    expect(await check()).toBe('')
    expect(await value('SELECT count(*)::int FROM internal.forks')).toBe(5)
    expect(await indexer.stop('SIGINT')).toMatchObject({ code: 0 })
  })

  test('killed ten times', async () => {
    const { replay, start, passes } = await live()
    for (let kill = 0; kill < 10; kill++) {
      const indexer = start()
      await indexer.url
      replay.play(8)
      await sleep(100 + Math.random() * 350)
      await indexer.stop('SIGKILL')
      replay.play(1e6)
    }
    replay.play(1)
    start()
    await passes()
  })

  test('down during each fork', async () => {
    const { replay, must, check } = await live()
    for (const lastOfBranch of [77, 111, 136, 322, 341]) {
      while (replay.head < lastOfBranch) replay.advance()
      await must(`index --to ${lastOfBranch}`)
      replay.advance()
    }
    replay.advance(1000)
    await must('index --to 397')
    expect(await check()).toBe('')
  })

  test('Postgres restarts in the middle', async () => {
    const server = new PostgresServer(scratchFolder(), {
      fsync: 'off',
      shared_buffers: '32MB',
      port: String(20_000 + (process.pid % 10_000)),
    })
    await server.start()
    onTestFinished(() => server.stop())
    const { replay, start, passes } = await live({}, { url: server.url })
    const origin = await start().url
    const statusOf = async (path) => (await fetch(origin + path)).status
    replay.play(10)
    await expect.poll(() => replay.head, SOON).toBeGreaterThan(100)
    await server.stop()
    expect([await statusOf('/readyz'), await statusOf('/healthz')]).toEqual([503, 200])
    await server.start()
    await passes()
    expect(await statusOf('/readyz')).toBe(200)
  })

  test.each(['SIGKILL', 'SIGSTOP'])('the second indexer takes over after %s', async (signal) => {
    const { replay, start, reaches, passes, check } = await live({ LEASE_TIMEOUT_MS: '2000' })
    const both = [start(), start()]
    await reaches(30)
    const active = both.find((one) => one.output().includes('reading from SHiP'))
    replay.play(10)
    await expect.poll(() => replay.head, SOON).toBeGreaterThan(70)
    active.child.kill(signal)
    await passes()
    active.child.kill('SIGCONT')
    await active.stop()
    expect(await check()).toBe('')
  })

  test('LIVE_FIRST leaves the history to the janitor', async () => {
    const { replay, start, passes, ready } = await setUp('forks', { replay: { at: 90 }, env: { LIVE_FIRST: 'true' } })
    await start().url
    replay.play(10)
    await passes()
    await ready()
  })

  test('IRREVERSIBLE_ONLY stores no block that is dropped', async () => {
    const { replay, start, reaches, value } = await live({ IRREVERSIBLE_ONLY: 'yes' })
    start()
    await reaches(13)
    replay.play(2)
    await reaches(395)
    expect(await value('SELECT count(*)::int FROM internal.forks')).toBe(0)
  })

  test('retention keeps whole partitions, and a pruned range is no gap', async () => {
    const { replay, start, reaches, passes, gaps, value, ready } = await live({ MAX_RETAINED_BLOCKS: '80' })
    const first = start()
    await reaches(30)
    replay.play(8)
    await expect.poll(() => value('SELECT min(block_num) FROM blocks'), SOON).toBe(251)
    await passes('--from', '251')
    await first.stop()
    await start().url
    await ready()
    expect([await gaps(), await value('SELECT min(block_num) FROM blocks')]).toEqual([[], 251])
  })
})

describe.skipIf(lacksRecordings())('failover', () => {
  test.each(['drop', 'stall'])('to the backup after a %s, and back', async (fault) => {
    const backup = await testReplay('forks', { at: 30 })
    const { replay, start, reaches, passes } = await live({ SHIP_WS_URL_BACKUP: backup.shipUrl, SHIP_STALL_MS: '500' })
    const indexer = start()
    await reaches(30)
    replay[fault]()
    for (const node of [replay, backup]) node.play(15)
    const moves = () => [...indexer.output().matchAll(/reading from SHiP (ws:[^,]+)/g)].map((match) => match[1])
    await expect.poll(moves, SOON).toContain(backup.shipUrl)
    replay.stall(false)
    await expect.poll(() => moves().at(-1), SOON).toBe(replay.shipUrl)
    await passes()
  })

  test('a dead RPC_URL, with credentials that are never shown', async () => {
    const dead = await testReplay('restored')
    await dead.close()
    const { replay, must, check, query } = await setUp('tour', { env: { INDEX_FROM_BLOCK: '100' } })
    const withSecret = (url) => `${url.replace('//', '//user:hunter2@')}/?key=hunter2`
    const output = await must('index --to 115', {
      SHIP_WS_URL: withSecret(replay.shipUrl),
      RPC_URL: withSecret(dead.rpcUrl),
      RPC_URL_BACKUP: replay.rpcUrl,
      LOG_LEVEL: 'debug',
    })
    expect(await check('--from', '100', '--loaded')).toBe('')
    expect(output + JSON.stringify(await query('SELECT * FROM chains'))).not.toContain('hunter2')
  })

  test('an endpoint that would undo a final block is refused', async () => {
    const { must, start, check } = await setUp('tour')
    await must('index --to 115')
    const indexer = start('start', { SHIP_WS_URL: (await testReplay('forks')).shipUrl })
    await expect.poll(indexer.output, SOON).toContain('is refused')
    expect(await check()).toBe('')
  })
})
