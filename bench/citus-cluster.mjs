// The servers of a Citus cluster on this machine, and what can be measured of a database on them.
import { randomBytes } from 'node:crypto'
import { readdirSync, readFileSync } from 'node:fs'
import pg from 'pg'

const TICK_MS = 10
const NODES = `SELECT nodename, nodeport, groupid FROM pg_dist_node WHERE noderole = 'primary' ORDER BY groupid`
/** Only the statements that Citus sends for a shard have its number in them. */
const ROWS_SENT = `SELECT coalesce(sum(rows), 0)::float8 AS value FROM pg_stat_statements
  WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) AND toplevel AND query ~ '_\\d{6,}'`

/** Undefined if the process has ended. */
function statOf(pid) {
  try {
    const [, name, rest] = /\((.*)\) (.*)/.exec(readFileSync(`/proc/${pid}/stat`, 'utf8'))
    const fields = rest.split(' ').map(Number)
    return { name, parent: fields[1], ticks: fields[11] + fields[12], ticksOfEnded: fields[13] + fields[14] }
  } catch {
    return undefined
  }
}

/** Of all processes of a server, those that have ended too. */
function cpuMsOf(postmaster) {
  for (;;) {
    const before = statOf(postmaster)
    const children = readdirSync('/proc')
      .filter((name) => /^\d+$/.test(name))
      .map(statOf)
      .filter((one) => one?.parent === postmaster)
    // A child that has ended meanwhile may have been missed.
    if (statOf(postmaster).ticksOfEnded !== before.ticksOfEnded) continue
    return TICK_MS * children.reduce((sum, { ticks }) => sum + ticks, before.ticks + before.ticksOfEnded)
  }
}

async function postmasterAt(url) {
  const client = new pg.Client(url)
  await client.connect()
  const backend = statOf(client.processID)
  await client.end()
  if (backend?.name !== 'postgres') throw new Error(`${new URL(url).host} is not a process of this machine`)
  return backend.parent
}

export async function openCluster({ sql }, url) {
  const workers = (await sql(url, NODES)).filter(({ groupid }) => groupid !== 0)
  if (workers.length === 0) throw new Error('the database of TEST_CITUS_URL has no workers')
  const changed = (base, parts) => Object.assign(new URL(base), parts).href
  const servers = [
    url,
    ...workers.map(({ nodename, nodeport }) => changed(url, { hostname: nodename, port: nodeport })),
  ]
  const postmasters = await Promise.all(servers.map(postmasterAt))
  const placeOf = (server) => `'${new URL(server).hostname}', ${new URL(server).port || 5432}`
  const onEach = (urls, text) => Promise.all(urls.map(async (one) => (await sql(one, text))[0]?.value))

  return {
    /** Lends a new database: on all servers, the coordinator first, or else on that alone and without Citus. */
    async withDatabase(isOnAll, work) {
      const [name, used] = [`bench_${randomBytes(4).toString('hex')}`, isOnAll ? servers : [url]]
      const urls = used.map((server) => changed(server, { pathname: name }))
      const [own, ...others] = urls
      const watcher = new pg.Pool({ connectionString: own, max: 1, idleTimeoutMillis: 0 })
      try {
        await onEach(used, `CREATE DATABASE ${name}`)
        const counts = await onEach(others, 'CREATE EXTENSION pg_stat_statements')
          .then(() => onEach(others, ROWS_SENT))
          .then(
            () => true,
            () => false,
          )
        if (isOnAll) {
          await onEach(urls, 'CREATE EXTENSION citus')
          await sql(own, `SELECT citus_set_coordinator_host(${placeOf(own)})`)
          for (const worker of others) await sql(own, `SELECT citus_add_node(${placeOf(worker)})`)
        }
        const tip = { name: 'tip', text: 'SELECT tip FROM internal.progress' }
        return await work({
          url: own,
          cpuMs: () => postmasters.slice(0, used.length).map(cpuMsOf),
          bytes: () => onEach(urls, 'SELECT pg_database_size(current_database())::float8 AS value'),
          rowsSent: () => (counts ? onEach(others, ROWS_SENT) : others.map(() => Number.NaN)),
          tip: async () => (await watcher.query(tip)).rows[0].tip,
          vacuum: () => sql(own, 'VACUUM ANALYZE').then(() => onEach(used, 'CHECKPOINT')),
        })
      } finally {
        await watcher.end()
        await onEach(used, `DROP DATABASE IF EXISTS ${name} WITH (FORCE)`)
      }
    },
  }
}
