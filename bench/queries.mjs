// Times queries over HTTP beside the last release. The two take turns, so other load on the machine falls on both.
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { Agent, request } from 'node:http'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { releaseFolder } from '../scripts/last-release.mjs'
import { median, withRig } from './rig.mjs'

const [CLIENTS, ROUNDS, ROUND_MS, WARM_UP_MS] = [8, 10, 300, 2500]
const QUERY = `query ($other: String, $limit: Int) {
  actions(where: {action: {_neq: $other}}, order_by: {global_sequence: desc}, limit: $limit) {
    block_num contract action data
  }
}`
let sent = 0
// No action has these names. A new one keeps a request from the cache, and does not change its result.
const CASES = {
  'cached, 1 row': () => ({ limit: 1, other: 'none' }),
  'cached, 100 rows': () => ({ limit: 100, other: 'none' }),
  'not cached, 1 row': () => ({ limit: 1, other: `none${sent++}` }),
  'not cached, 100 rows': () => ({ limit: 100, other: `none${sent++}` }),
}
const agent = new Agent({ keepAlive: true })

async function ask({ origin }, variables) {
  const asking = request(`${origin}/v1/graphql`, { method: 'POST', agent })
  const [response] = await once(asking.end(JSON.stringify({ query: QUERY, variables })), 'response')
  const answer = await text(response)
  if (!answer.startsWith('{"data":{"actions":[{')) throw new Error(`a query gave no rows: ${answer.slice(0, 200)}`)
  return answer
}

/** User and system time, without that of Postgres. Only Linux tells it, in hundredths of a second. */
function cpuMicroseconds({ pid }) {
  if (process.platform !== 'linux') return Number.NaN
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ')
  return (Number(fields[11]) + Number(fields[12])) * 10_000
}

async function round(server, variables, ms) {
  const [startedAt, cpuBefore] = [performance.now(), cpuMicroseconds(server)]
  let requests = 0
  const client = async () => {
    for (; performance.now() - startedAt < ms; requests++) await ask(server, variables())
  }
  await Promise.all(Array.from({ length: CLIENTS }, client))
  const rate = (requests * 1000) / (performance.now() - startedAt)
  return { requests, rate, cpu: cpuMicroseconds(server) - cpuBefore }
}

function cpuPerRequest(rounds) {
  const total = (figure) => rounds.reduce((sum, one) => sum + one[figure], 0)
  return total('cpu') / total('requests')
}

await withRig(async (rig) => {
  const node = await rig.script('node.mjs', { at: 30 })
  // Each has a database of its own, since the release refuses one that later code has migrated.
  async function serve(name, main) {
    const env = { MAX_REQUESTS_PER_SECOND: '1000000' }
    const setup = { url: await rig.database(name), node, contracts: node.contracts, main, env }
    await rig.index(setup)
    await rig.sql(setup.url, 'VACUUM ANALYZE')
    const { child, origin } = rig.shipgraph(['start', '--only', 'api'], setup)
    return { pid: child.pid, origin: await origin }
  }
  const servers = [await serve('released', join(releaseFolder(), 'dist/cli/main.js')), await serve('present')]

  const results = {}
  for (const [name, variables] of Object.entries(CASES)) {
    const answers = await Promise.all(servers.map((server) => ask(server, variables())))
    if (answers[0] !== answers[1]) throw new Error(`${name}: the answer is not that of the release`)
    await Promise.all(servers.map((server) => round(server, variables, WARM_UP_MS)))
    const rounds = [[], []]
    for (let count = 0; count < ROUNDS; count++)
      for (const index of count % 2 ? [1, 0] : [0, 1])
        rounds[index].push(await round(servers[index], variables, ROUND_MS))
    const [released, present] = rounds
    results[name] = {
      'a second': median(present.map(({ rate }) => rate)),
      "× the release's rate": median(present.map(({ rate }, index) => rate / released[index].rate)),
      'CPU µs each': cpuPerRequest(present),
      'in the release': cpuPerRequest(released),
      "× the release's CPU": cpuPerRequest(present) / cpuPerRequest(released),
    }
  }
  console.log('Requests, and the CPU time that the server took for each:')
  rig.report(results)
})
