// Whether memory and speed hold up: over a long run, with Postgres paused, and with a restored node's first block.
// CASES picks some of short, long, paused and restored.
import { setTimeout as sleep } from 'node:timers/promises'
import { withRig } from './rig.mjs'

const PAUSE_MS = 20_000

async function index(rig, node, { meanwhile, pausedMs = 0, ...setup } = {}) {
  const url = await rig.database()
  const [{ seconds, peakMb }] = await Promise.all([
    rig.index({ url, node, contracts: node.contracts, ...setup }),
    meanwhile?.(url),
  ])
  node.child.kill()
  const [{ rows }] = await rig.sql(url, 'SELECT count(*)::integer AS rows FROM table_rows')
  return { seconds, 'blocks a second': node.head / (seconds - pausedMs / 1000), 'peak MB': peakMb, rows }
}

/** Stops the backends of the benchmark's database, and the server, which would start others. */
async function pausePostgres(rig, url) {
  await sleep(5000)
  const backends = await rig.sql(
    url,
    `SELECT pid FROM pg_stat_activity WHERE datname = 'bench' AND pid <> pg_backend_pid()`,
  )
  const signal = (name) => [rig.postgresPid, ...backends.map(({ pid }) => pid)].map((pid) => process.kill(pid, name))
  signal('SIGSTOP')
  await sleep(PAUSE_MS)
  signal('SIGCONT')
}

const CASES = {
  short: async (rig) => index(rig, await rig.script('node.mjs', { laps: 3 })),
  long: async (rig) => index(rig, await rig.script('node.mjs', { laps: 30 })),
  paused: async (rig) =>
    index(rig, await rig.script('node.mjs', { laps: 30 }), {
      meanwhile: (url) => pausePostgres(rig, url),
      pausedMs: PAUSE_MS,
    }),
  async restored(rig) {
    const node = await rig.script('restored-node.mjs', { megabytes: Number(process.env.MEGABYTES ?? 500) })
    const figures = await index(rig, node, { contracts: ['guestbook'], env: { INDEX_FROM_BLOCK: String(node.head) } })
    if (figures.rows !== node.rows) throw new Error(`${figures.rows} rows of ${node.rows} were stored`)
    return {
      seconds: figures.seconds,
      'peak MB': figures['peak MB'],
      rows: figures.rows,
      'block MB': node.bytes / 2 ** 20,
    }
  },
}

await withRig(async (rig) => {
  const results = {}
  for (const name of process.env.CASES?.split(',') ?? Object.keys(CASES)) {
    results[name] = await CASES[name](rig)
    if (!results.short || !results[name]['blocks a second']) continue
    results[name]['× short rate'] = results[name]['blocks a second'] / results.short['blocks a second']
    results[name]['× short memory'] = results[name]['peak MB'] / results.short['peak MB']
  }
  rig.report(results)
})
