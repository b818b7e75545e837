// The CPU and the bytes of each server of a Citus cluster, beside those of one server that does the same work.
// TEST_CITUS_URL names the coordinator. All servers must run on this machine, under Linux, with nothing else to do.
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { openCluster } from './citus-cluster.mjs'
import { hasRecordings, withRig } from './rig.mjs'

const { values } = parseArgs({ options: { laps: { type: 'string', default: '2' } } })
const [LAPS, CITUS_URL] = [Number(values.laps), process.env.TEST_CITUS_URL]
if (!CITUS_URL || !hasRecordings || !(LAPS >= 0.1 && LAPS <= 100)) {
  console.error('usage: TEST_CITUS_URL=URL npm run bench:citus -- [--laps 0.1 to 100]. It needs the recording busy.')
  process.exit(2)
}

const [QUIET_BLOCKS, BLOCKS_A_LAP, WARM_UP] = [34, 305, 10]
const HALF = Math.round((LAPS * BLOCKS_A_LAP) / 2)
const SHORT = Math.ceil(HALF / 6)
const [HEAD_BLOCKS, REQUESTS] = [Math.min(HALF, 60), Math.min(4 * HALF, 300)]
const [MIDDLE, CAUGHT_UP] = [QUIET_BLOCKS + HALF, QUIET_BLOCKS + 2 * HALF]
const [WAX_BLOCKS, WORKER_BYTES] = [440e6, 10e12]
const QUERIES = {
  "an account's page": `{ actions(where: {account: {_eq: "mining.game"}}, order_by: {global_sequence: desc}, limit: 20) {
    global_sequence block_num contract action data block { timestamp } } }`,
  'a count': '{ actions_aggregate(where: {contract: {_eq: "collectibles"}}) { aggregate { count } } }',
}

/** Does all the work on a new database. Each figure is a list, with a number for each of its servers. */
async function measure(rig, database, isDistributed) {
  const node = await rig.script('node.mjs', { laps: Math.ceil(LAPS) + 1, at: CAUGHT_UP })
  const setup = { url: database.url, node, contracts: node.contracts, env: { CACHE_MB: 0, SLOW_QUERY_MS: 60_000 } }
  const must = async (...args) => {
    if ((await rig.shipgraph(args, setup).exited)[0] !== 0) throw new Error(`shipgraph ${args[0]} failed`)
  }
  const each = async (count, read, work) => {
    const before = await read()
    await work()
    return (await read()).map((after, at) => (after - before[at]) / count)
  }
  await must(isDistributed ? 'distribute' : 'migrate')
  // The first blocks make the partitions, which a long run does only now and then.
  await must('index', '--from', 1, '--to', QUIET_BLOCKS)
  const [cpu, moved, answers, empty] = [{}, {}, [], await database.bytes()]
  const cpuToIndex = (after, to) => each(1, database.cpuMs, () => must('index', '--from', after + 1, '--to', to))
  // A short run pays as much as a long one to open connections and fill their caches, so the difference is free of it.
  const index = async (after, to) => {
    const [short, long] = [await cpuToIndex(after, after + SHORT), await cpuToIndex(after + SHORT, to)]
    return long.map((ms, at) => (ms - short[at]) / (HALF - 2 * SHORT))
  }
  cpu['catching up, a block'] = await index(MIDDLE, CAUGHT_UP)
  cpu['a backfill, a block'] = await index(QUIET_BLOCKS, MIDDLE)
  const bytes = (await database.bytes()).map((size, at) => size - empty[at])

  const server = rig.shipgraph(['start', '--only', 'indexer,api'], setup)
  const origin = await server.origin
  const ask = async (query) => {
    const request = { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify({ query }) }
    const { data, errors } = await (await fetch(`${origin}/v1/graphql`, request)).json()
    if (errors) throw new Error(errors[0].message)
    return data
  }
  const repeat = async (times, work) => {
    for (let done = 0; done < times; done++) await work()
  }
  const storeBlock = async () => {
    node.child.send('block')
    const [{ head }] = await once(node.child, 'message')
    for (const deadline = Date.now() + 60_000; Date.now() < deadline; await sleep(20))
      if ((await database.tip()) >= head) return
    throw new Error(`block ${head} was not stored`)
  }
  await repeat(WARM_UP, storeBlock)
  cpu['the head, a block'] = await each(HEAD_BLOCKS, database.cpuMs, () => repeat(HEAD_BLOCKS, storeBlock))

  await database.vacuum()
  for (const [name, query] of Object.entries(QUERIES)) {
    await repeat(WARM_UP, () => ask(query))
    cpu[name] = await each(REQUESTS, database.cpuMs, () => repeat(REQUESTS, () => ask(query)))
    moved[name] = await each(1, database.rowsSent, async () => answers.push(await ask(query)))
  }
  for (const { child } of [server, node]) child.kill('SIGKILL')
  return { cpu, bytes, moved, answers: JSON.stringify(answers) }
}

const sum = (numbers) => numbers.reduce((total, one) => total + one, 0)

function compared([alone], shares) {
  const names = shares.map((_, at) => (at === 0 ? 'coordinator' : `worker ${at}`))
  const percent = (share) => `${Math.round((100 * share) / sum(shares))}%`
  return {
    'one server': alone.toFixed(1),
    ...Object.fromEntries(shares.map((share, at) => [names[at], `${share.toFixed(1)} (${percent(share)})`])),
    'cluster / one': (sum(shares) / alone).toFixed(2),
    'one / coordinator': (alone / shares[0]).toFixed(2),
  }
}

function estimate({ cpu, bytes: [, ...onWorkers] }) {
  const history = (sum(onWorkers) / (2 * HALF)) * WAX_BLOCKS
  const [coordinator, ...workers] = cpu['catching up, a block']
  const coreDays = (ms) => Math.round((ms * WAX_BLOCKS) / 86_400_000)
  return {
    'history, in TB, before sealing': Math.round(history / 1e12),
    [`workers, with ${WORKER_BYTES / 1e12} TB of it each`]: Math.ceil(history / WORKER_BYTES),
    'days of one core to store it, on the coordinator': coreDays(coordinator),
    'days of one core to store it, on all workers together': coreDays(sum(workers)),
    "% of the coordinator's core to follow the head": Math.round(cpu['the head, a block'][0] / 5),
  }
}

await withRig(
  async (rig) => {
    const cluster = await openCluster(rig, CITUS_URL)
    const one = await cluster.withDatabase(false, (database) => measure(rig, database, false))
    const spread = await cluster.withDatabase(true, (database) => measure(rig, database, true))
    if (one.answers !== spread.answers) throw new Error('the cluster and the one server gave different answers')

    console.log(`Postgres's CPU in ms, and the growth in MB, for ${2 * HALF} blocks`)
    const megabytes = ({ bytes }) => bytes.map((size) => size / 1e6)
    console.table({
      ...Object.fromEntries(Object.keys(one.cpu).map((name) => [name, compared(one.cpu[name], spread.cpu[name])])),
      MB: compared(megabytes(one), megabytes(spread)),
    })
    console.log('Rows that the workers send for one request (NaN unless they preload pg_stat_statements)')
    console.table(Object.fromEntries(Object.entries(spread.moved).map(([name, rows]) => [name, sum(rows)])))
    console.log(`An estimate for ${WAX_BLOCKS / 1e6} million blocks like these, as many as WAX has`)
    console.table(estimate(spread))
  },
  { url: CITUS_URL },
)
