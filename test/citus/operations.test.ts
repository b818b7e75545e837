import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { Database } from '../../src/store/database.js'
import { codeOf, post, socketClient, watch } from '../support/clients.js'
import { metricLines, services } from '../support/health.js'
import { startApiOn } from '../support/in-process.js'
import { faultyProxy } from '../support/network.js'
import { distribute, onWorkers, runAt, workerUrls } from '../support/postgres/citus.js'
import { testDatabase } from '../support/postgres/databases.js'
import { devRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'

const HISTORY = '{ blocks_aggregate { aggregate { count } } actions(limit: 3) { global_sequence } }'
const PRESENT = '{ table_rows(where: {table: {_eq: "accounts"}}, order_by: {scope: asc}) { scope data } }'
const WORKER_AWAY = { message: expect.stringContaining('a worker'), extensions: { code: 'unavailable', path: '$' } }

const ask = (origin, query) => post(origin, { query })
const hostOf = (url) => new URL(url).host
const jsonAt = async (url) => (await fetch(url)).json()

/** Each readies a fault of the first worker. Its `name` is that by which the coordinator then knows the worker. */
const FAULTS = {
  async 'refuses connections'({ url }) {
    const [worker, database] = [workerUrls()[0], new URL(url).pathname.slice(1)]
    const allow = (isAllowed) => `ALTER DATABASE ${database} ALLOW_CONNECTIONS ${isAllowed}`
    const disconnect = `SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE datname = '${database}'`
    return {
      name: hostOf(worker),
      cause: 'is not currently accepting connections',
      begin: () => runAt(worker, allow(false), disconnect),
      end: () => runAt(worker, allow(true)),
    }
  },
  async 'is frozen'({ url }, { onTestFinished }) {
    const [worker] = workerUrls()
    const proxy = await faultyProxy(worker)
    onTestFinished(proxy.close)
    await runAt(
      url,
      `SELECT citus_update_node(nodeid, '127.0.0.1', ${new URL(proxy.url).port}) FROM pg_dist_node
       WHERE nodename || ':' || nodeport = '${hostOf(worker)}'`,
    )
    return {
      name: hostOf(proxy.url),
      cause: 'does not answer',
      begin: () => Object.assign(proxy.faults, { holdBack: '\0' }),
      end: proxy.heal,
    }
  },
}

test.for(Object.keys(FAULTS))('a worker that %s is named, and only history waits for it', async (kind, context) => {
  const rig = await devRig(context, { blocks: 20, env: { CACHE_MB: '0', WEDGED_AFTER_MS: '1000' } })
  const fault = await FAULTS[kind](rig, context)
  const server = rig.cli('start', { PG_READ_URL: rig.url })
  const origin = await server.url
  await rig.settlesAt(20)
  const [present, history] = [await ask(origin, PRESENT), await ask(origin, HISTORY)]
  const owner = present.data.table_rows[0].scope
  const tokens = (await jsonAt(`${origin}/v2/state/get_tokens?account=${owner}`)).tokens
  expect([tokens.length > 0, history.data.blocks_aggregate.aggregate.count]).toEqual([true, 20])
  const command = (text) => rig.cli(text, { PORT: new URL(origin).port }).exited

  await fault.begin()
  rig.chain.extend(2)
  // There are more of these than the API has connections.
  const asked = await Promise.all(Array.from({ length: 30 }, () => ask(origin, HISTORY)))
  expect(asked).toEqual(asked.map(() => ({ errors: [WORKER_AWAY] })))
  expect(await ask(origin, PRESENT)).toEqual(present)
  expect(await jsonAt(`${origin}/v2/state/get_tokens?account=${owner}`)).toMatchObject({ tokens })
  expect((await fetch(`${origin}/v2/history/get_actions`)).status).toBe(503)
  const client = socketClient(origin)
  const [live, tip] = [
    watch(client, `subscription ${PRESENT}`),
    watch(client, 'subscription { sync_status { last_block } }'),
  ]
  const blocks = watch(client, 'subscription { blocks_aggregate { aggregate { count } } }')
  await expect
    .poll(() => [live.results[0], tip.results[0], blocks.results[0]], SOON)
    .toEqual([present, { data: { sync_status: [{ last_block: 20 }] } }, { errors: [WORKER_AWAY] }])

  const cause = expect.stringMatching(`^the worker ${fault.name} is down: .*${fault.cause}`)
  const problem = expect.objectContaining({
    severity: 'Error',
    cause,
    advice: expect.stringContaining('start the worker'),
  })
  await expect
    .poll(async () => (await services(origin)).Postgres, SOON)
    .toMatchObject({ status: 'Error', problems: [problem] })
  expect(await metricLines(origin)).toContain(`citus_worker_up{worker="${fault.name}"} 0`)
  expect(await jsonAt(`${origin}/console/status`)).toMatchObject({
    vitals: { last_block: 20 },
    problems: expect.arrayContaining([problem]),
    decode_errors: null,
  })
  for (const path of ['/healthz', '/readyz', '/healthz']) expect((await fetch(origin + path)).status, path).toBe(200)
  expect(await command('health')).toMatchObject({ code: 1, stdout: expect.stringContaining(fault.name) })
  expect(await command('status')).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(`${fault.name}: 2 shards.*down`),
  })
  expect((await fetch(`${origin}/healthz`)).status).toBe(200)

  const late = rig.cli('start', { HIDE_INTERNALS: 'true' })
  const lateOrigin = await late.url
  expect(await ask(lateOrigin, PRESENT)).toEqual(present)
  expect(codeOf(await ask(lateOrigin, HISTORY))).toBe('unavailable')
  const hidden = [
    await services(lateOrigin),
    await metricLines(lateOrigin),
    await jsonAt(`${lateOrigin}/console/status`),
  ]
  expect(hidden[0].Postgres.status).toBe('Error')
  expect(JSON.stringify(hidden)).not.toContain(fault.name)

  await fault.end()
  await rig.settlesAt(22)
  await expect
    .poll(() => blocks.results.at(-1), SOON)
    .toEqual({ data: { blocks_aggregate: { aggregate: { count: 22 } } } })
  await expect.poll(async () => (await jsonAt(`${origin}/console/status`)).problems, SOON).toEqual([])
  expect(late.child.exitCode).toBeNull()
  expect(server.output()).not.toMatch(/the replica is down|a query failed|PG_DATABASE_URL reaches/)
})

test("status and the metrics give each server's share, and health names shards that lack a commit", async (context) => {
  const rig = await devRig(context, { blocks: 10 })
  await rig.index({ to: 10 })
  const { origin } = await startApiOn(rig.url)
  const sizeAt = async (url) => Number((await runAt(url, 'SELECT pg_database_size(current_database()) AS n'))[0].n)
  const { cluster } = JSON.parse(await rig.must('status --json'))
  const sizes = await Promise.all([rig.url, ...onWorkers(rig.url)].map(sizeAt))
  const placed = await rig.query(`SELECT nodename || ':' || nodeport AS name, count(*)::integer AS shards, true AS up
    FROM citus_shards WHERE table_name = 'blocks'::regclass GROUP BY nodename, nodeport ORDER BY nodeport`)
  expect(cluster).toMatchObject({
    coordinator: { shards: 0 },
    workers: expect.arrayContaining(placed.map((one) => expect.objectContaining(one))),
  })
  expect([cluster.coordinator, ...cluster.workers].map(({ bytes }) => bytes)).toEqual(
    sizes.map((n) => expect.closeTo(n, -6)),
  )

  const named = ['docs/reference/health.md', 'docker/monitoring/grafana/dashboards/shipgraph.json'].map((file) =>
    [...new Set(readFileSync(file, 'utf8').match(/\bcitus_\w+/g))].sort(),
  )
  const sampled = async () => [...new Set((await metricLines(origin)).join('\n').match(/^citus_\w+/gm))].sort()
  for (const names of named) await expect.poll(sampled, SOON).toEqual(names)

  await rig.query(
    'UPDATE internal.shard_marks SET commits = commits - 1 WHERE block_num = (SELECT min(block_num) FROM internal.shards)',
  )
  expect((await services(origin)).Postgres).toMatchObject({
    status: 'Error',
    error: expect.stringContaining('1 of 4 shards lack'),
  })
})

test('a conversion that was interrupted is a warning until it is finished', async (context) => {
  const { url, database } = await devRig(context, { blocks: 5, distributed: false })
  const { origin } = await startApiOn(url)
  const stop = () => Promise.reject(new Error('interrupted'))
  expect((await services(origin)).Postgres).toEqual({ status: 'OK' })
  await expect(distribute(database, { onProgress: stop })).rejects.toThrow('interrupted')
  expect((await services(origin)).Postgres).toMatchObject({
    status: 'Warning',
    error: expect.stringContaining('not finished'),
  })
  await distribute(database)
  expect((await services(origin)).Postgres).toMatchObject({ status: 'OK', cluster: { coordinator: { shards: 0 } } })
})

test('a statement that waits long for the workers is not taken for a silent connection', async ({ onTestFinished }) => {
  const database = new Database({ url: (await testDatabase()).url, patienceMs: 1000 })
  onTestFinished(() => database.close())
  const slow = `SELECT count(*)::integer FROM internal.on_shards('nap text', 'SELECT pg_sleep(1.5)::text') AS (nap text)`
  expect((await database.pool.query(slow)).rows).toEqual([{ count: 4 }])
})

test('a COPY that a frozen worker holds up is given up, and points to the workers', async (context) => {
  const { url } = await testDatabase()
  const fault = await FAULTS['is frozen']({ url }, context)
  const database = new Database({ url, patienceMs: 1000 })
  context.onTestFinished(() => database.close())
  const header = Buffer.concat([Buffer.from('PGCOPY\n\xff\r\n\0', 'latin1'), Buffer.alloc(8)])
  const rows = Array.from({ length: 50 }, (_, key) => Buffer.from([0, 1, 0, 0, 0, 4, 0, 1, 0, key]))
  await fault.begin()
  const copy = (transaction) => transaction.copy({ target: 'internal.shards', chunks: [header, ...rows] })
  await expect(database.transaction(copy).finally(fault.end)).rejects.toThrow('a worker does not answer')
})
