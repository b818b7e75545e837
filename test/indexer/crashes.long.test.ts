import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { PostgresServer } from '../../src/postgres/embedded/postgres-server.js'
import { scratchFolder } from '../support/cli.js'
import { faultyProxy } from '../support/network.js'
import { differences, lacksRecordings } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

const live = (context, env = {}) =>
  replayRig(context, 'forks', { replay: { at: 30 }, env: { PARTITION_SIZE: '50', ...env } })
const says = (command, text) => until(() => command.output().includes(text))
const PAUSED = 1e6

describe.skipIf(lacksRecordings())('forks played live', () => {
  test('the process is killed ten times', async (context) => {
    const { node, cli, start, checkSettled } = await live(context)
    for (let kill = 0; kill < 10; kill++) {
      const indexer = cli('start --only indexer,janitor')
      await says(indexer, 'reading from SHiP')
      node.play(5)
      await sleep(50 + Math.random() * 250)
      await indexer.stop('SIGKILL')
      node.play(PAUSED)
    }
    node.advance(1000)
    start()
    expect(await checkSettled()).toBe('')
  })

  test('Postgres restarts in the middle', async (context) => {
    const server = new PostgresServer(scratchFolder({}, context.onTestFinished), {
      fsync: 'off',
      shared_buffers: '32MB',
      port: String(20_000 + (process.pid % 10_000)),
    })
    await server.start()
    context.onTestFinished(() => server.stop())
    const { node, cli } = await live(context, { PG_DATABASE_URL: server.url })
    const indexer = cli('start')
    const origin = await indexer.url
    const statusOf = async (path) => (await fetch(origin + path)).status
    node.play(5)
    await says(indexer, 'fork: ')
    await server.stop()
    expect([await statusOf('/readyz'), await statusOf('/healthz')]).toEqual([503, 200])
    await server.start()
    const body = JSON.stringify({ query: '{ sync_status { last_block } }' })
    const tip = async () =>
      (await (await fetch(origin, { method: 'POST', body })).json()).data?.sync_status[0].last_block
    await until(async () => (await tip()) === 397)
    expect(await differences('forks', server.url)).toBe('')
    await until(async () => (await statusOf('/readyz')) === 200)
    expect(await indexer.stop('SIGINT')).toMatchObject({ code: 0 })
  })

  test.for(['SIGKILL', 'SIGSTOP'])('the second indexer takes over after %s', async (signal, context) => {
    const { node, cli, start, reaches, checkSettled, check } = await live(context)
    const active = cli('start --only indexer,janitor', { LEASE_TIMEOUT_MS: '7000' })
    await reaches(30)
    const second = start()
    await until(() => second.said('waits to take over').length)
    node.play(5)
    await reaches(70)
    active.child.kill(signal)
    expect(await checkSettled()).toBe('')
    if (signal === 'SIGKILL') return
    const before = active.output().length
    active.child.kill('SIGCONT')
    await until(() => active.output().includes('waits to take over', before))
    expect(await check()).toBe('')
  })
})

test('a commit whose answer is lost is read back, and not made twice', async (context) => {
  const { url, chain, start, matchesModel } = await devRig(context)
  const postgres = await faultyProxy(url)
  context.onTestFinished(postgres.close)
  const { said } = start({ PG_DATABASE_URL: postgres.url, PG_LISTEN_URL: url })
  await matchesModel()
  // The commit that is struck may be one of the janitor's.
  await until(async () => {
    postgres.faults.loseCommit = true
    chain.fork(1)
    await matchesModel()
    return said('following the head: Connection terminated').length
  })
  chain.extend(1)
  await matchesModel()
  expect(said('cannot be stored')).toEqual([])
})
