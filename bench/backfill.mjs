// What each kind of backfill reads, and how long it holds the chain's lock, with one partition and with about 45.
// LAPS scales the length, and CONTRACTS names some of the node's contracts in place of all.
import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import { now, withRig } from './rig.mjs'

const LAPS = Number(process.env.LAPS ?? 10)
const [PARTITIONS, MOST_TIMES] = [45, 1.5]
const OTHERS = `SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'shipgraph%'`
const BUFFERS = 'SELECT (blks_hit + blks_read)::float8 AS n FROM pg_stat_database WHERE datname = current_database()'

/** A server process reports its buffers, those of planning too, when it ends. */
async function buffersRead(rig, url) {
  for (let tries = 0; tries < 500 && (await rig.sql(url, OTHERS)).length > 0; tries++) await sleep(20)
  return (await rig.sql(url, BUFFERS))[0].n
}

/** Asks for the chain's lock again and again, as a head would, until `ended`. Returns the longest wait. */
async function longestLockMs(url, ended) {
  const client = new pg.Client(url)
  await client.connect()
  let longest = 0
  while (!(await Promise.race([ended, sleep(100)]))) {
    const askedAt = now()
    await client.query('BEGIN; SELECT FROM internal.progress FOR NO KEY UPDATE; ROLLBACK')
    longest = Math.max(longest, now() - askedAt)
  }
  await client.end()
  return longest
}

async function backfills(rig, node, partitionSize) {
  const url = await rig.database()
  const all = process.env.CONTRACTS?.split(',') ?? node.contracts
  const first = all.length > 1 ? all.filter((contract) => contract !== node.one) : all
  const index = async (from, to, { contracts = first, flags = [] } = {}) => {
    const [range, env] = [['--from', Math.floor(from * node.head) + 1], { PARTITION_SIZE: partitionSize }]
    const args = ['index', ...range, '--to', Math.floor(to * node.head), ...flags]
    if ((await rig.shipgraph(args, { url, node, contracts, env }).exited)[0] !== 0) throw new Error('index failed')
    return true
  }
  const measure = async (...range) => {
    const before = await buffersRead(rig, url)
    const ended = index(...range)
    const lockMs = await longestLockMs(url, ended)
    return { buffers: (await buffersRead(rig, url)) - before, lockMs }
  }
  await index(0.4, 1)
  return {
    'old history': await measure(0, 0.2),
    'a gap in the middle': await measure(0.2, 0.4),
    'a rewrite': await measure(0.1, 0.3, { flags: ['--rewrite'] }),
    ...(first.length < all.length && { 'a new contract': await measure(0, 1, { contracts: all }) }),
  }
}

await withRig(async (rig) => {
  const node = await rig.script('node.mjs', { laps: LAPS })
  const one = await backfills(rig, node, 10 * node.head)
  const many = await backfills(rig, node, Math.ceil(node.head / PARTITIONS))
  const cases = Object.entries(one).map(([kind, { buffers, lockMs }]) => [
    kind,
    {
      'buffers, one partition': buffers,
      'buffers, many': many[kind].buffers,
      times: many[kind].buffers / buffers,
      'longest lock ms, one': lockMs,
      'longest lock ms, many': many[kind].lockMs,
    },
  ])
  rig.report(Object.fromEntries(cases))
  if (cases.some(([, { times }]) => times > MOST_TIMES)) process.exitCode = 1
})
