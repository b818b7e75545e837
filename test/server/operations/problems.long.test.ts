import { jetstreamManager } from '@nats-io/jetstream'
import { describe, expect, test } from 'vitest'
import { token } from '../../../src/devchain/traffic.js'
import { PostgresServer } from '../../../src/postgres/embedded/postgres-server.js'
import { Database } from '../../../src/store/database.js'
import { testBroker } from '../../feed/broker.js'
import { scratchFolder, writeFiles } from '../../support/cli.js'
import { fillDisk, metricLines, NO_SPACE, services } from '../../support/health.js'
import { flawedRpc } from '../../support/node/flawed-node.js'
import { lacksProgram } from '../../support/outside.js'
import { devRig } from '../../support/rig.js'
import { until } from '../../support/waiting.js'

const ALL_OK = { Postgres: 'OK', SHiP: 'OK', RPC: 'OK', Indexer: 'OK', NodeosRPC: 'OK', Elasticsearch: 'OK' }

/** Waits until a service of /v2/health is as `fits` asks, and gives it. */
const once = (origin, name, fits) =>
  until(async () => {
    const service = (await services(origin))[name]
    return service && fits(service) && service
  })
const withProblem = (origin, name, task) =>
  once(origin, name, ({ problems }) => problems?.some((one) => one.task === task))
const statuses = async (origin) =>
  Object.fromEntries(Object.entries(await services(origin)).map(([name, { status }]) => [name, status]))
const isWell = (origin) => until(async () => Object.values(await statuses(origin)).every((one) => one === 'OK'))

/** An indexer and a janitor in one process, and the API in another. */
async function split(context, options = {}, env = {}) {
  const rig = await devRig(context, options)
  const worker = rig.cli('start --only indexer,janitor', env)
  const [own, api] = await Promise.all([worker.url, rig.cli('start --only api', env).url])
  await rig.settlesAt(rig.chain.head.num)
  await once(api, 'Indexer', ({ status }) => status === 'OK')
  return { ...rig, worker, own, api }
}

const pay = (chain, memo) => {
  chain.push(chain.transaction([token('transfer', 'alice', 'alice', 'bob', '1.0000 EOS', memo)]))
  return chain.extend(1).head.num
}

describe.concurrent('what keeps failing', () => {
  test('a full disk is shown everywhere, with the true lag, until there is room', async (context) => {
    const { chain, query, value, cli, must, api } = await split(context, {}, { RPC_URL: '' })
    const makeRoom = await fillDisk(query, 'public.blocks')
    const began = Date.now()
    chain.extend(25)
    const problem = {
      task: 'following the head',
      severity: 'Error',
      cause: NO_SPACE,
      advice: expect.stringContaining('disk space'),
    }
    const indexer = await once(api, 'Indexer', ({ error }) => error?.includes(NO_SPACE))
    expect(indexer).toMatchObject({ status: 'Error', head_offset: 25, problems: [problem] })
    expect(Date.parse(indexer.problems[0].since)).toBeGreaterThanOrEqual(began)
    expect(await metricLines(api)).toEqual(
      expect.arrayContaining(['indexer_problems{level="error"} 1', 'indexer_lag_blocks 25']),
    )
    expect(await cli('health', { PORT: new URL(api).port }).exited).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/Indexer: Error\n.*No space left on device\n.*since.*\n.*What to do/),
    })
    expect(await must('status')).toMatch(/l1, not being indexed\nproblems .*No space left.*head +65, lag 25/s)
    expect(JSON.parse(await must('status --json'))).toMatchObject({ lag_blocks: 25, problems: [problem] })
    // The indexer records the head that it was told of, for those who reach no node.
    await until(async () => (await value('SELECT lag_blocks FROM sync_status')) === 25)
    await makeRoom()
    await until(async () => (await metricLines(api)).includes('indexer_problems{level="error"} 0'))
    expect(await must('status')).toMatch(/problems +none/)
  })

  test('while Postgres takes no writes, the indexer has the cause, and others see its silence', async (context) => {
    const { chain, query, must, own, api } = await split(context)
    const makeRoom = await fillDisk(query, 'internal.processes')
    for (const table of ['internal.leases', 'internal.progress', 'public.blocks']) await fillDisk(query, table)
    chain.extend(7)
    expect(await withProblem(own, 'Indexer', 'following the head')).toMatchObject({
      status: 'Error',
      problems: expect.arrayContaining([expect.objectContaining({ cause: NO_SPACE })]),
    })
    expect(await withProblem(api, 'Postgres', 'writing to Postgres')).toMatchObject({
      status: 'Error',
      error: expect.stringContaining('takes no writes'),
    })
    expect(await must('status')).toMatch(/takes no writes.*head +47, lag 7/s)
    await makeRoom()
    await isWell(api)
    await isWell(own)
  })

  test('a server that has become read-only is named as such', async (context) => {
    const server = new PostgresServer(scratchFolder({}, context.onTestFinished))
    context.onTestFinished(() => server.leave())
    await server.start()
    const admin = new Database({ url: server.url })
    context.onTestFinished(() => admin.close())
    const { chain, cli, must } = await devRig(context, { env: { PG_DATABASE_URL: server.url } })
    const [own, api] = await Promise.all([cli('start --only indexer').url, cli('start --only api').url])
    await once(api, 'Indexer', ({ status, last_indexed_block }) => status === 'OK' && last_indexed_block === 40)
    await until(async () => (await admin.pool.query('TABLE internal.processes')).rowCount > 0)
    await admin.pool.query('ALTER SYSTEM SET default_transaction_read_only = on')
    await admin.pool.query('SELECT pg_reload_conf()')
    await until(
      async () => (await admin.pool.query('SHOW transaction_read_only')).rows[0].transaction_read_only === 'on',
    )
    chain.extend(3)
    await once(own, 'Postgres', ({ error }) => error?.includes('in a read-only transaction'))
    await once(api, 'Postgres', ({ error }) => error?.includes('default_transaction_read_only is on'))
    expect(await must('status')).toMatch(/Postgres is read-only.*head +43, lag 3/s)
  })

  test('a head that is stalled with no error is shown', async (context) => {
    const { chain, database, must, api } = await split(context)
    const blocker = await database.pool.connect()
    try {
      await blocker.query('BEGIN; LOCK public.blocks IN SHARE MODE')
      chain.extend(2)
      await until(async () => (await must('status')).includes('no block is stored after 40, while the node has'))
      expect(await withProblem(api, 'Indexer', 'following the head')).toMatchObject({ status: 'Error' })
    } finally {
      blocker.release(true)
    }
    await isWell(api)
  })

  test('a start that fails is shown before the chain is stored, and does not outlive its process', async (context) => {
    const { cli, query } = await devRig(context)
    const indexer = cli('start --only indexer', { SHIP_WS_URL: 'ws://me:hunter2@127.0.0.1:1/hunter2' })
    const api = await cli('start --only api').url
    await withProblem(api, 'Indexer', 'starting')
    const { code, stdout } = await cli('status').exited
    expect([code, stdout]).toEqual([1, expect.stringMatching(/starting: SHiP ws:\/\/127.0.0.1:1: .*ECONNREFUSED/)])
    expect(JSON.stringify(await query('TABLE internal.processes'))).not.toContain('hunter2')
    await indexer.stop('SIGKILL')
    await once(api, 'Indexer', ({ problems }) => !problems)
  })

  test('a state load that ends well and is thrown away, again and again', async (context) => {
    const { node, cli, must } = await devRig(context, { env: { INDEX_FROM_BLOCK: '35', JANITOR_INTERVAL_MS: '200' } })
    // The node's head is of a branch that the stored blocks have left.
    const offBranch = async ({ method }, forward) => {
      if (method !== 'get_info') return undefined
      const [status, info] = await forward()
      return [status, { ...info, head_block_id: info.head_block_id.slice(0, 8).padEnd(64, 'f') }]
    }
    const rpc = await flawedRpc(context, node.rpcUrl, { answer: offBranch })
    const origin = await cli('start', { RPC_URL: rpc.url }).url
    expect(await withProblem(origin, 'Indexer', 'loading eosio.token accounts')).toMatchObject({
      status: 'Warning',
      error: expect.stringContaining('read again and again'),
    })
    expect(await must('status')).not.toContain('0 blocks to go')
    rpc.flaws.answer = undefined
    await isWell(origin)
  })

  test('LISTEN that hears nothing, in a process that only serves the API', async (context) => {
    const { cli, must, own } = await split(context)
    const deaf = cli('start --only api', { PG_LISTEN_URL: 'postgres://127.0.0.1:1/db' })
    expect(await withProblem(own, 'Postgres', 'listening for commits')).toMatchObject({ status: 'Warning' })
    await deaf.stop()
    expect(await statuses(own)).toEqual(ALL_OK)
    expect(await must('status')).toMatch(/problems +none/)
  })

  test('plugins that throw or hang, each with its lag, until they are mended or taken out', async (context) => {
    const { chain, cwd, cli, must, settlesAt } = await devRig(context, { blocks: 5, chain: { traffic: 0 } })
    const plugin = (code) => `import { existsSync } from 'node:fs'
      export async function onBlock({ actions }) {
        if (actions.some(({ data }) => data.memo === 'trap') && !existsSync('mended')) ${code}
      }`
    writeFiles(cwd, {
      'fine.mjs': 'export function onBlock() {}',
      'hangs.mjs': plugin('await new Promise(() => {})'),
      'throws.mjs': plugin(`throw new Error('the key ' + process.env.SHOP_KEY + ' is refused\\0')`),
    })
    const indexer = cli('start --only indexer,janitor', {
      PLUGINS: 'fine.mjs,hangs.mjs,throws.mjs',
      SHOP_KEY: 'sk_live_0123456789',
    })
    const api = await cli('start --only api').url
    await settlesAt(5)
    await once(api, 'Consumers', ({ consumers }) => consumers.every(({ last_block }) => last_block === 5))
    const trap = pay(chain, 'trap')
    chain.extend(9)
    const { status, problems, consumers } = await once(api, 'Consumers', ({ problems }) => problems?.length === 2)
    expect([status, problems.map(({ task, cause }) => `${task}: ${cause}`).sort()]).toEqual([
      'Warning',
      [
        `plugin hangs.mjs: at block ${trap}: it does not return`,
        `plugin throws.mjs: at block ${trap}: the key *** is refused\\u0000`,
      ],
    ])
    // The last nine blocks hold nothing for any of them.
    expect(consumers.map(({ lag_blocks }) => lag_blocks)).toEqual([0, 10, 10])
    expect(await metricLines(api)).toContain(
      'indexer_consumer_lag_blocks{consumer="plugin throws.mjs",running="true"} 10',
    )
    expect(await must('status')).toContain('plugin throws.mjs: at block 5, lag 10')
    expect(indexer.output().split('trying again')).toHaveLength(2)

    writeFiles(cwd, { mended: '' })
    await once(api, 'Consumers', ({ problems, consumers }) => problems.length === 1 && consumers[2].lag_blocks === 0)
    await indexer.stop('SIGKILL')
    cli('start --only indexer', { PLUGINS: 'fine.mjs' })
    const after = await once(api, 'Consumers', ({ status, consumers }) => status === 'OK' && consumers[0].running)
    expect(after.consumers.slice(1)).toMatchObject([
      { name: 'plugin hangs.mjs', running: false, lag_blocks: 10 },
      { name: 'plugin throws.mjs', running: false, lag_blocks: 0 },
    ])
  })

  test('a consumer that waits at a gap which nobody fills', async (context) => {
    const { cwd, cli, query, index } = await devRig(context)
    await index({ to: 40 })
    await query('DELETE FROM blocks WHERE block_num BETWEEN 20 AND 22')
    writeFiles(cwd, { 'fine.mjs': 'export function onBlock() {}' })
    const origin = await cli('start --only indexer', { PLUGINS: 'fine.mjs' }).url
    expect(await withProblem(origin, 'Consumers', 'plugin fine.mjs')).toMatchObject({
      error: expect.stringContaining('it waits for blocks 20 to 22, which are missing'),
      consumers: [{ lag_blocks: 21 }],
    })
    cli('start --only janitor')
    await isWell(origin)
  })
})

test.skipIf(lacksProgram('nats-server'))('a NATS stream that is full is shown in its own words', async (context) => {
  const [{ cli }, broker] = await Promise.all([devRig(context), testBroker()])
  const { streams } = await jetstreamManager(await broker.connection())
  await streams.add({ name: 'shipgraph', subjects: ['l1.>'], discard: 'new', max_msgs: 1 })
  const origin = await cli('start', { NATS_URL: broker.url }).url
  const { error, consumers } = await withProblem(origin, 'Consumers', 'nats')
  expect(error).toContain('maximum messages exceeded')
  expect(consumers[0].lag_blocks).toBeGreaterThan(30)
  await streams.update('shipgraph', { max_msgs: -1 })
  await once(origin, 'Consumers', ({ status, consumers }) => status === 'OK' && consumers[0].lag_blocks === 0)
})
