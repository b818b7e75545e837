import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { startApiOn } from '../support/in-process.js'
import { faultyProxy } from '../support/network.js'
import { testDatabase } from '../support/postgres/databases.js'
import { devRig } from '../support/rig.js'
import { AT_ONCE } from '../support/waiting.js'
import { subscribeOver, TRANSPORTS } from './subscribers.js'

const TIMED_OUT = 'time-limit-exceeded'
/** The reads that are not held up must keep it too. */
const SHORT_LIMIT = { STATEMENT_TIMEOUT_MS: '4000' }
const rowsOf = (scope) => `subscription { table_rows(where: {scope: {_eq: "${scope}"}}) { data } }`
const holding = (...values) => ({ table_rows: values.map((data) => ({ data })) })
const overEach = (origin, query) => Promise.all(TRANSPORTS.map((transport) => subscribeOver(transport, origin, query)))
const allSee = (clients, expected, view = (seen) => seen) =>
  expect.poll(() => clients.map((seen) => view(seen())), AT_ONCE).toEqual(clients.map(() => expected))

async function lock(url, table) {
  const client = new pg.Client(url).on('error', () => {})
  await client.connect()
  onTestFinished(() => client.end())
  await client.query(`BEGIN; LOCK ${table}`)
  return () => client.query('ROLLBACK')
}

async function oneRow(env) {
  const { url, query } = await testDatabase()
  const add = (key) => query(`INSERT INTO table_rows VALUES ('l1', 'c', 't', 'alice', ${key}, '', '', '${key}')`)
  await add(0)
  const wake = () => query(`NOTIFY shipgraph, '{"relations": ["table_rows"]}'`)
  return { url, query, add, wake, ...(await startApiOn(url, env)) }
}

test('a live query tells of a time-out, and sends its result again though that is the same', async () => {
  const { url, origin, add, wake } = await oneRow(SHORT_LIMIT)
  const [alice, bob] = [await overEach(origin, rowsOf('alice')), await overEach(origin, rowsOf('bob'))]
  await allSee(alice, [holding(0)])
  await allSee(bob, [holding()])
  const release = await lock(url, 'table_rows')
  await wake()
  await allSee(alice, [holding(0), TIMED_OUT])
  await allSee(bob, [holding(), TIMED_OUT])
  const late = await overEach(origin, rowsOf('alice'))
  await allSee(late, [TIMED_OUT])
  await release()
  await allSee(bob, [holding(), TIMED_OUT, holding()])
  await allSee(late, [TIMED_OUT, holding(0)])
  await add(1)
  await allSee(alice, [holding(0), TIMED_OUT, holding(0), holding(0, 1)])
})

test('a live query outlasts a result that is too large, and a statement that Postgres refuses', async () => {
  const { origin, query, add, wake } = await oneRow({ MAX_RESULT_ROWS: '1' })
  const clients = await overEach(origin, rowsOf('alice'))
  await allSee(clients, [holding(0)])
  await add(1)
  await allSee(clients, [holding(0), 'row-limit-exceeded'])
  await query('DELETE FROM table_rows WHERE row_key = 0')
  await allSee(clients, [holding(0), 'row-limit-exceeded', holding(1)])
  await query('ALTER TABLE table_rows RENAME data TO away')
  await wake()
  await allSee(clients, 'unexpected', (seen) => seen[3])
  await query('ALTER TABLE table_rows RENAME away TO data')
  await allSee(clients, ['unexpected', holding(1)], (seen) => seen.slice(3))
})

const STREAM = 'a: actions_stream(batch_size: 7, cursor: {initial_value: {global_sequence: "0"}}) { global_sequence }'
const EVENTS = 'a: events(from_block: 1) { actions { global_sequence } }'
const sequencesIn = (seen) => seen.flatMap(({ a }) => a?.actions ?? a ?? [])
const codesIn = (seen) => seen.filter((one) => typeof one === 'string')

/** Streams and feeds on an indexed chain, whose API reaches Postgres through a proxy. */
async function following(context, env = {}) {
  const rig = await devRig(context, { blocks: 10 })
  rig.start()
  await rig.matchesModel()
  const proxy = await faultyProxy(rig.url)
  onTestFinished(proxy.close)
  const { origin } = await startApiOn(proxy.url, env)
  const clients = (await Promise.all([STREAM, EVENTS].map((one) => overEach(origin, `subscription { ${one} }`)))).flat()
  const haveAll = async () => {
    const stored = await rig.query('SELECT global_sequence::text FROM actions ORDER BY actions.global_sequence')
    await allSee(clients, stored, sequencesIn)
  }
  await haveAll()
  return { rig, proxy, origin, clients, haveAll }
}

test('streams and feeds tell of a time-out, and then give each row once', async (context) => {
  const { rig, origin, haveAll } = await following(context, SHORT_LIMIT)
  const release = await lock(rig.url, 'internal.actions')
  const clients = [
    await subscribeOver(TRANSPORTS[0], origin, `subscription { ${STREAM} }`),
    await subscribeOver(TRANSPORTS[2], origin, `subscription { ${EVENTS} }`),
  ]
  await allSee(clients, [TIMED_OUT])
  await release()
  rig.chain.extend(3)
  await rig.matchesModel()
  await haveAll()
  const stored = await rig.query('SELECT global_sequence::text FROM actions ORDER BY actions.global_sequence')
  await allSee(clients, stored, sequencesIn)
})

test('every kind of subscription tells of an outage, and then gives what it missed', async (context) => {
  const { rig, proxy, origin, clients, haveAll } = await following(context)
  const live = await overEach(origin, 'subscription { sync_status { last_block } }')
  await allSee(live, [{ sync_status: [{ last_block: 10 }] }])
  // Each new connection is cut at its first message.
  Object.defineProperty(proxy.faults, 'cutAfter', { get: () => 1, set() {}, configurable: true })
  proxy.cutAll()
  rig.chain.extend(3)
  await rig.matchesModel()
  await allSee([...clients, ...live], ['unavailable'], codesIn)
  delete proxy.faults.cutAfter
  proxy.heal()
  await haveAll()
  await allSee(live, { sync_status: [{ last_block: 13 }] }, (seen) => seen.at(-1))
})
