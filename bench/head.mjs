// How long after the node sends a block a GraphQL subscriber has it: with nothing else to do, and during a backfill.
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { createClient } from 'graphql-ws'
import WebSocket from 'ws'
import { median, now, withRig } from './rig.mjs'

const [WARM_UP, BLOCKS, BLOCK_MS] = [20, 40, 500]
const query = 'subscription { blocks(order_by: {block_num: desc}, limit: 1) { block_num } }'

async function delays(rig, { at, env }) {
  const [url, node] = [await rig.database(), await rig.script('node.mjs', { laps: 30, at })]
  const server = rig.shipgraph(['start'], { url, node, contracts: node.contracts, env })
  const client = createClient({ url: (await server.origin).replace('http', 'ws'), webSocketImpl: WebSocket })
  const results = client.iterate({ query })
  const arrival = async (block) => {
    for (;;) if ((await results.next()).value.data.blocks[0]?.block_num >= block) return now()
  }
  await arrival(node.head)
  const times = []
  for (let block = 1; block <= WARM_UP + BLOCKS; block++) {
    node.child.send('block')
    const [[{ sentAt }], arrivedAt] = await Promise.all([
      once(node.child, 'message'),
      arrival(node.head + block),
      sleep(BLOCK_MS),
    ])
    if (block > WARM_UP) times.push(arrivedAt - sentAt)
  }
  const [{ missing }] = await rig.sql(
    url,
    `SELECT coalesce(sum(last_block - first_block + 1), 0)::integer AS missing FROM block_gaps`,
  )
  await client.dispose()
  for (const { child } of [server, node]) child.kill('SIGKILL')
  times.sort((a, b) => a - b)
  return {
    'median ms': median(times),
    '90th percentile': times[Math.floor(times.length * 0.9)],
    'blocks still missing': missing,
  }
}

await withRig(async (rig) => {
  const quiet = await delays(rig, { at: 300 })
  const backfilling = await delays(rig, { at: 8000, env: { LIVE_FIRST: 'true' } })
  rig.report({ quiet, backfilling: { ...backfilling, '× quiet': backfilling['median ms'] / quiet['median ms'] } })
})
