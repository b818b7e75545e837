// 10,000 subscriptions on 1,000 sockets at two blocks a second, beside polling and a bare broadcast.
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import WebSocket from 'ws'
import { median, now, withRig } from './rig.mjs'

const [SOCKETS, EACH, BLOCKS] = [1000, 10, 40]
const OWN = `subscription ($scope: String) {
  table_rows(where: {contract: {_eq: "eosio.token"}, table: {_eq: "accounts"}, scope: {_eq: $scope}}) { data }
}`
const SHARED = 'subscription { blocks(order_by: {block_num: desc}, limit: 1) { block_num block_id } }'
let [arrivals, lastMessage, committedAt] = [[], '', 0]

async function until(isDone) {
  for (const deadline = now() + 120_000; !isDone(); await sleep(20))
    if (now() > deadline) throw new Error(`only ${arrivals.length} messages came`)
}

async function connect(url, count, subscriptionsOf) {
  const sockets = []
  let firstResults = 0
  arrivals = []
  for (let index = 0; index < count; index++) {
    const socket = new WebSocket(url, 'graphql-transport-ws')
    await once(socket, 'open')
    if (subscriptionsOf) socket.send('{"type":"connection_init"}')
    if (subscriptionsOf) await once(socket, 'message')
    for (const [id, payload] of subscriptionsOf?.(index).entries() ?? []) {
      socket.send(JSON.stringify({ type: 'subscribe', id: String(id), payload }))
      firstResults++
    }
    socket.on('message', (message) => {
      arrivals.push(now())
      lastMessage = message
    })
    sockets.push(socket)
  }
  await until(() => arrivals.length >= firstResults)
  if (String(lastMessage).includes('"error')) throw new Error(`a subscription failed: ${lastMessage}`)
  await sleep(1000)
  return () => sockets.map((socket) => socket.terminate())
}

/** For each block, how long each message took from its sending, and how much of that passed before the commit. */
async function delays({ child }, expected, message = 'block') {
  const all = []
  for (let block = 0; block < BLOCKS; block++) {
    arrivals = []
    child.send(message)
    const [[{ sentAt }]] = await Promise.all([once(child, 'message'), sleep(500)])
    await until(() => arrivals.length >= expected)
    all.push({ times: arrivals.map((at) => at - sentAt), commit: committedAt - sentAt })
  }
  return all
}

await withRig(async (rig) => {
  const [url, node] = [await rig.database(), await rig.script('node.mjs', { at: 100 })]
  const setup = { url, node, contracts: node.contracts, env: { MAX_REQUESTS_PER_SECOND: '100000' } }
  await rig.shipgraph(['index', '--to', node.head], setup).exited
  await rig.sql(url, 'ANALYZE')
  const server = rig.shipgraph(['start'], setup)
  const address = (await server.origin).replace('http', 'ws')
  const lastOf = (blocks) => median(blocks.map(({ times }) => Math.max(...times)))
  const figures = {}
  const listener = new pg.Client(url).on('error', () => {})
  await listener.connect()
  await listener.query('LISTEN shipgraph')
  listener.on('notification', ({ payload }) => {
    if (JSON.parse(payload).relations?.includes('blocks')) committedAt = now()
  })

  let close = await connect(address, 1, () => [{ query: SHARED }])
  // Until a process has stored some blocks, its code is not yet optimised.
  await delays(node, 1)
  close()

  const real = (await rig.sql(url, `SELECT DISTINCT scope FROM table_rows WHERE "table" = 'accounts'`)).map(
    ({ scope }) => scope,
  )
  const scopes = Array.from({ length: SOCKETS * EACH }, (_, index) => real[index] ?? `idle${index}`)
  close = await connect(address, SOCKETS, (index) =>
    scopes.slice(index * EACH, (index + 1) * EACH).map((scope) => ({ query: OWN, variables: { scope } })),
  )
  const own = await delays(node, 1)
  figures['own scope, median ms'] = median(own.flatMap(({ times }) => times))
  figures['own scope, from the commit, ms'] = median(own.flatMap(({ times, commit }) => times.map((ms) => ms - commit)))
  await sleep(3000)
  // An empty statement is only the test of whether an idle connection still works.
  const [{ count }] = await rig.sql(
    url,
    `SELECT count(*)::int FROM pg_stat_activity
     WHERE application_name = 'shipgraph reader' AND query <> '' AND query_start > now() - interval '2.5 s'`,
  )
  figures['queries while idle'] = count
  close()

  // As Hasura does it: all the subscriptions in one statement, once a second, at any phase to the blocks.
  const poll = `
    SELECT s, (
      SELECT json_agg(data) FROM table_rows WHERE contract = 'eosio.token' AND "table" = 'accounts' AND scope = s
    )::text AS result
    FROM unnest('{${scopes.map((scope) => `"${scope}"`)}}'::text[]) s`
  const [known, polled] = [new Map(), []]
  for (let round = 0; round < 8; round++) {
    const phase = (round % 4) * 250 + 125
    await sleep(1000 - phase)
    node.child.send('block')
    const [[{ sentAt }]] = await Promise.all([once(node.child, 'message'), sleep(phase)])
    for (const { s, result } of await rig.sql(url, poll)) {
      if (known.has(s) && known.get(s) !== result) polled.push(now() - sentAt)
      known.set(s, result)
    }
  }
  figures['polled, median ms'] = median(polled)

  close = await connect(address, SOCKETS, () => Array(EACH).fill({ query: SHARED }))
  figures['shared, last of all, ms'] = lastOf(await delays(node, SOCKETS * EACH))
  close()
  const bare = await rig.script('broadcast.mjs', {})
  await connect(bare.url, SOCKETS)
  figures['bare broadcast, last of all, ms'] = lastOf(await delays(bare, SOCKETS * EACH, String(lastMessage)))
  figures['own scope over polled'] = figures['own scope, median ms'] / figures['polled, median ms']
  figures['shared over bare'] = figures['shared, last of all, ms'] / figures['bare broadcast, last of all, ms']
  figures['peak MB'] = server.peakMb()
  console.table(Object.fromEntries(Object.entries(figures).map(([name, value]) => [name, Number(value.toFixed(2))])))
})
