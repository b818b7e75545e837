import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { describe, expect, onTestFinished, test } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { token } from '../../src/devchain/traffic.js'
import {
  applied,
  briefAction,
  briefDelta,
  dice,
  expectedActions,
  expectedDeltas,
  playForks,
} from '../feed/following.js'
import { nodeEnv, projectFor, startCli } from '../support/cli.js'
import { startApiOn } from '../support/in-process.js'
import { faultyProxy, freePort } from '../support/network.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { migratedTemplate, testDatabase } from '../support/postgres/databases.js'
import { replayRig } from '../support/rig.js'
import { serveDevChain } from '../support/served.js'
import { SOON } from '../support/waiting.js'
import { collect, memoryStore } from './following.js'

const pay = (memo) => [token('transfer', 'alice', 'alice', 'bob', '1.0000 EOS', memo)]
const actions = { action: { _eq: 'transfer' } }
const story = ({ events }) =>
  events.flatMap(({ type, actions }) => (type === 'undo' ? type : actions.map(({ data }) => data.memo)))
const hears = (client, ...memos) => expect.poll(() => story(client), SOON).toEqual(memos)
const connects = (client, times) => expect.poll(() => client.connects, SOON).toBe(times)

async function proxyTo(origin) {
  const proxy = await faultyProxy(origin)
  onTestFinished(proxy.close)
  return proxy
}

describe('followEvents', () => {
  const served = serveDevChain()
  const { block } = served

  test('begun at the head, it loses no block that comes while it is away before its first event', async () => {
    await block(pay('old'))
    const proxy = await proxyTo(served.origin)
    const client = collect({ url: proxy.url, actions })
    await connects(client, 1)
    proxy.faults.holdBack = 'Upgrade'
    proxy.cutAll()
    await block(pay('away'))
    await block()
    proxy.heal()
    await hears(client, 'away')
    expect(client.events.flatMap(({ table_deltas }) => table_deltas)).toEqual([])
  })

  test('it waits for a server that is not up, and goes on at another after a fork that it missed', async () => {
    const PORT = String(await freePort())
    const client = collect({ url: `ws://127.0.0.1:${PORT}`, actions, fromBlock: await block(pay('kept')) })
    await expect.poll(() => client.errors[0]?.message, SOON).toMatch(/ECONNREFUSED/)
    const closers = []
    await startApiOn(served.url, { PORT }, (close) => closers.push(close))
    await block(pay('dropped'))
    await hears(client, 'kept', 'dropped')
    await closers[0]()
    await block(pay('instead'), 1)
    await startApiOn(served.url, { PORT })
    await hears(client, 'kept', 'dropped', 'undo', 'instead')
  })

  test('it replaces a connection that has gone silent', async () => {
    const proxy = await proxyTo(served.origin)
    const client = collect({ url: proxy.url, actions, fromBlock: await block(pay('one')), timeoutMs: 400 })
    await hears(client, 'one')
    proxy.silence()
    await block(pay('two'))
    await hears(client, 'one', 'two')
    expect(client.errors.at(-1)).toMatchObject({ code: 'disconnected', message: expect.stringContaining('silent') })
  })

  test('a stored cursor wins, and stands before an event whose handling failed', async () => {
    const fromBlock = await block(pay('one'))
    await block(pay('two'))
    const options = { url: served.origin, actions, fromBlock, cursorStore: memoryStore() }
    const failing = collect(options, ({ block_num }) => block_num > fromBlock && Promise.reject(new Error('my fault')))
    expect((await failing.ended).message).toBe('my fault')
    await hears(collect(options), 'two')
  })

  test('it gives the fields that are selected, and filters of any text', async () => {
    const memo = '"}) \\ $after'
    const fromBlock = await block([...pay(memo), ...pay('other')])
    const select = { actions: 'data block { block_num }', tableDeltas: 'scope' }
    const filters = { actions: { data: { _contains: { memo } } }, tableDeltas: { scope: { _eq: 'bob' } } }
    const client = collect({ url: served.origin, fromBlock, select, ...filters })
    await hears(client, memo)
    expect(client.events[0].actions[0].block).toEqual({ block_num: fromBlock })
    expect(client.events[0].table_deltas).toEqual([{ scope: 'bob' }])
  })

  test.each([
    ['invalid-cursor', { after: 'nonsense' }],
    ['validation-failed', { select: { actions: 'nonsense' } }],
    ['validation-failed', { actions: { nonsense: { _eq: 1 } } }],
    ['validation-failed', { fromBlock: -1 }],
    ['not-found', { chain: 'nonsense' }],
    ['body-too-large', { actions: { contract: { _eq: 'x'.repeat(3_000_000) } } }],
  ])('it throws %s', async (code, options) => {
    expect(await collect({ url: served.origin, ...options }).ended).toMatchObject({ name: 'FeedError', code })
  })

  test('it is let in with a key or the secret, and throws access-denied without', async () => {
    const env = { ADMIN_SECRET: 'sesame', HASURA_GRAPHQL_CORS_DOMAIN: 'https://app.example.com' }
    const { origin: url } = await startApiOn(served.url, env)
    await served.query("INSERT INTO api_users (account, api_key) VALUES ('web', encode(sha256('key'), 'hex'))")
    for (const options of [{ adminSecret: 'sesame' }, { apiKey: 'key' }, { headers: { Authorization: 'Bearer key' } }])
      await connects(collect({ url, ...options }), 1)
    for (const options of [{}, { apiKey: 'wrong' }, { apiKey: 'key', headers: { Origin: 'https://example.org' } }])
      expect((await collect({ url, ...options }).ended).code).toBe('access-denied')
  })

  test('a key that cannot be checked for now is tried again', async () => {
    const { origin: url } = await startApiOn(served.url, { ADMIN_SECRET: 'sesame' })
    await served.query("INSERT INTO api_users (account, api_key) VALUES ('late', encode(sha256('late'), 'hex'))")
    await served.query('ALTER TABLE api_users RENAME TO away')
    const client = collect({ url, apiKey: 'late' })
    await expect.poll(() => client.errors[0]?.message, SOON).toMatch(/1013/)
    await served.query('ALTER TABLE away RENAME TO api_users')
    await connects(client, 1)
  })

  test('a script ends after a break, and after an abort while it connects or pauses', async () => {
    const mute = await proxyTo(served.origin)
    mute.faults.holdBack = 'Upgrade'
    const script = `import { followEvents } from 'shipgraph/client'
      for await (const event of followEvents({ url: '${served.origin}', fromBlock: 2 })) break
      for (const url of ['${mute.url}', 'http://127.0.0.1:${await freePort()}'])
        for await (const event of followEvents({ url, signal: AbortSignal.timeout(150), timeoutMs: 1e6 })) {}
      console.log('done')`
    const ran = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', script], { timeout: 20_000 })
    expect(ran.stdout).toBe('done\n')
  })
})

test('begun before the first block is stored, it loses none that comes while it is away', async () => {
  const { url, query } = await testDatabase({ copyOf: await migratedTemplate() })
  const [{ origin }, cursorStore] = [await startApiOn(url), memoryStore()]
  const early = collect({ url: origin, actions, cursorStore })
  await connects(early, 1)
  early.stop()
  const chain = new DevChain({ seed: 1 })
  const node = await startDevNode(chain)
  onTestFinished(node.close)
  chain.push(chain.transaction(pay('away')))
  chain.produce()
  const env = { PG_DATABASE_URL: url, INDEX_FROM_BLOCK: String(chain.head.num), ...nodeEnv(node) }
  chain.produce()
  startCli(['start'], { cwd: projectFor(['eosio.token']), env })
  await expect.poll(() => query('SELECT last_block FROM sync_status'), SOON).toEqual([{ last_block: chain.head.num }])
  await hears(collect({ url: origin, actions, cursorStore }), 'away')
})

test.skipIf(lacksRecordings())('over forks, with connections cut at random, every row comes once', async (context) => {
  const rig = await replayRig(context, 'forks', { replay: { at: 60 } })
  rig.start()
  const proxy = await proxyTo((await startApiOn(rig.url)).origin)
  const client = collect({ url: proxy.url, fromBlock: 1 })
  await playForks(rig, dice(), 40, async (isBeforeFork) => {
    if (isBeforeFork) await expect.poll(() => client.events.at(-1)?.block_num, SOON).toBe(rig.node.head)
    proxy.cutAll()
  })
  await expect.poll(() => applied(client.events).map(briefAction), SOON).toEqual(expectedActions('forks'))
  const deltas = () => applied(client.events, 'table_deltas').map(briefDelta).sort()
  await expect.poll(deltas, SOON).toEqual(expectedDeltas('forks'))
  expect(client.events.filter(({ type }) => type === 'undo').length).toBeGreaterThanOrEqual(5)

  await rig.query('UPDATE internal.progress SET retained_floor = 100')
  expect((await collect({ url: proxy.url, fromBlock: 1 }).ended).code).toBe('history-incomplete')
})
