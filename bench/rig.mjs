// What the benchmarks share: a Postgres with fsync on, a node in its own process, and the real command.
import { fork, spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { cpus, tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import pg from 'pg'
import { startPostgres } from './postgres.mjs'

export const here = (path) => fileURLToPath(new URL(path, import.meta.url))
export const hasRecordings = existsSync(here('../../shared/recordings/busy'))
export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1]
export const now = () => performance.timeOrigin + performance.now()

/** Runs a benchmark, and ends all that it started. Its Postgres is the one at `url`, or a new one with the `settings`. */
export async function withRig(benchmark, { url, settings } = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'shipgraph-bench-'))
  const postgres = url ? { url, version: 'the given Postgres', stop() {} } : await startPostgres(folder, settings)
  const children = []
  const blocks = hasRecordings ? 'the busy recording' : 'the dev chain'
  console.log(
    `${cpus().length} cores of ${cpus()[0].model}, Node ${process.version}, ${postgres.version}, on ${blocks}`,
  )
  const sql = async (url, text) => {
    const client = new pg.Client(url)
    await client.connect()
    return (await client.query(text).finally(() => client.end())).rows
  }
  const rig = {
    folder,
    sql,
    postgresPid: postgres.pid,
    /** Prints a table with a row for each case. */
    report(cases) {
      const rounded = (figures) =>
        Object.entries(figures).map(([name, value]) => [name, Number(value.toFixed(value < 10 ? 2 : 0))])
      console.table(
        Object.fromEntries(
          Object.entries(cases).map(([name, figures]) => [name, Object.fromEntries(rounded(figures))]),
        ),
      )
    },
    /** Times `shipgraph index` up to the node's head, start-up included. */
    async index(setup) {
      const startedAt = performance.now()
      const { exited, peakMb } = rig.shipgraph(['index', '--to', setup.node.head], setup)
      if ((await exited)[0] !== 0) throw new Error('shipgraph index failed')
      return { seconds: (performance.now() - startedAt) / 1000, peakMb: peakMb() }
    },
    /** An empty database, in place of any of that name. */
    async database(name = 'bench') {
      for (const text of [`DROP DATABASE IF EXISTS ${name} WITH (FORCE)`, `CREATE DATABASE ${name}`, 'CHECKPOINT'])
        await sql(postgres.url, text)
      return postgres.url.replace(/\w+$/, name)
    },
    /** Starts a script of this folder, and resolves with it and its first message. */
    async script(script, options) {
      const child = fork(here(script), [JSON.stringify(options)])
      children.push(child)
      return { child, ...(await once(child, 'message'))[0] }
    },
    shipgraph(args, { url, node, contracts, env, main = here('../dist/cli/main.js') }) {
      mkdirSync(join(folder, 'mappings'), { recursive: true })
      const whitelist = contracts.map((contract) => ({ chain: 'l1', contract, actions: ['*'], tables: ['*'] }))
      writeFileSync(join(folder, 'mappings/bench.yml'), JSON.stringify({ app_name: 'bench', whitelist }))
      const settings = {
        PG_DATABASE_URL: url,
        SHIP_WS_URL: node.shipUrl,
        RPC_URL: node.rpcUrl,
        INDEX_FROM_BLOCK: '0',
        PORT: '0',
        ...env,
      }
      const child = spawn(process.execPath, [main, ...args], {
        cwd: folder,
        env: settings,
        stdio: ['ignore', 'pipe', 'inherit'],
      })
      children.push(child)
      let [peakMb, output] = [0, '']
      const sampling = setInterval(() => {
        peakMb = Math.max(peakMb, peakMemory(child.pid))
      }, 100)
      const origin = new Promise((resolve) =>
        child.stdout.on('data', (text) => {
          output += text
          const found = /"url":"(http:\/\/[^/"]+)/.exec(output)
          if (found) resolve(found[1])
        }),
      )
      return { child, origin, peakMb: () => peakMb, exited: once(child, 'exit').finally(() => clearInterval(sampling)) }
    },
  }
  // Postgres runs in a session of its own, so it would outlive a benchmark that is interrupted.
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1))
  process.once('exit', () => {
    for (const child of children) child.kill('SIGKILL')
    postgres.stop()
    rmSync(folder, { recursive: true })
  })
  await benchmark(rig)
  process.exit()
}

/** In MB. Only Linux tells it. */
function peakMemory(pid) {
  try {
    return Math.round(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1] / 1024) || 0
  } catch {
    return 0
  }
}
