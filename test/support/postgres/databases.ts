import { randomBytes } from 'node:crypto'
import pg from 'pg'
import { inject, onTestFinished } from 'vitest'
import { migrate } from '../../../src/postgres/migrations.js'
import { Database } from '../../../src/store/database.js'
import { allowMadeUpActions, distribute, isOnCitus, joinCluster, onWorkers, runAt, workerUrls } from './citus.js'
import { imitateShards } from './shards.js'

const urlOf = (name) => Object.assign(new URL(inject('postgresUrl')), { pathname: name }).href

/** One connection for all that a worker asks of a server, since each new one costs Postgres a process. */
const servers = new Map<string, pg.Pool>()

function serverAt(connectionString) {
  if (!servers.has(connectionString))
    servers.set(
      connectionString,
      new pg.Pool({ connectionString, max: 1, allowExitOnIdle: true }).on('error', () => {}),
    )
  return servers.get(connectionString)
}

/** Runs a statement that concerns the whole server. */
export const administer = (statement, values?) => serverAt(inject('postgresUrl')).query(statement, values)

/** The same on every node, if there is a cluster. */
export const administerAll = (statement) =>
  Promise.all([inject('postgresUrl'), ...workerUrls()].map((url) => serverAt(url).query(statement)))

const templates = new Map()

/**
 * The name of a database to copy. `fill` is given its URL once in a run, by the worker that asks first.
 * It starts as a copy of `parent`.
 */
export function template(key, fill, parent = emptyTemplate()) {
  if (!templates.has(key)) templates.set(key, makeTemplate(`${inject('templatePrefix')}${key}`, fill, parent))
  return templates.get(key)
}

async function makeTemplate(name, fill, parent) {
  const client = new pg.Client(inject('postgresUrl'))
  await client.connect()
  try {
    await client.query('SELECT pg_advisory_lock(hashtext($1))', [name])
    if ((await client.query('SELECT FROM pg_database WHERE datname = $1', [name])).rowCount > 0) return name
    // It gets its name only once it is whole.
    const draft = `${name}_${randomBytes(3).toString('hex')}`
    await administerAll(`CREATE DATABASE ${draft} TEMPLATE ${await parent}`)
    await fill(urlOf(draft))
    if (isOnCitus()) {
      // Citus keeps a process of its own in each database, and starts it again with the next connection.
      await administerAll(`ALTER DATABASE ${draft} ALLOW_CONNECTIONS false`)
      await administerAll(`SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE datname = '${draft}'`)
    }
    await administerAll(`ALTER DATABASE ${draft} RENAME TO ${name}`)
    return name
  } finally {
    await client.end()
  }
}

/** On a cluster, it has Citus and the workers. `template1` never has. */
function emptyTemplate() {
  if (!isOnCitus()) return 'template1'
  const fill = async (url) => {
    await joinCluster(url)
    // Citus notes the database by its oid, which in a copy would be that of the template.
    const forget = `DELETE FROM pg_dist_object WHERE classid = 'pg_database'::regclass`
    await Promise.all([url, ...onWorkers(url)].map((node) => runAt(node, forget)))
  }
  return template('empty', fill, 'template1')
}

const filling = (work) => async (url) => {
  const database = new Database({ url })
  try {
    await work(database)
  } finally {
    await database.close()
  }
}

/** On a cluster, it is distributed unless the test says otherwise. */
export function migratedTemplate({ distributed = isOnCitus() } = {}) {
  const convert = async (database) => {
    await distribute(database)
    await allowMadeUpActions(database)
  }
  if (distributed) return template('distributed', filling(convert), migratedTemplate({ distributed: false }))
  return template(
    'migrated',
    filling(async (database) => {
      await migrate(database)
      if (process.env.TEST_SHARDS) await imitateShards(database, Number(process.env.TEST_SHARDS))
    }),
  )
}

/** A database of its own, for a test file to `drop()` when it is done. It is a copy if a template is given. */
export async function createDatabase({
  migrated = true,
  distributed = isOnCitus(),
  copyOf = migrated ? migratedTemplate({ distributed }) : emptyTemplate(),
} = {}) {
  const name = `test_${randomBytes(6).toString('hex')}`
  await administerAll(`CREATE DATABASE ${name} TEMPLATE ${await copyOf} STRATEGY FILE_COPY`)
  const url = urlOf(name)
  const database = new Database({ url })
  return {
    url,
    database,
    query: async (text, values?) => (await database.pool.query(text, values)).rows,
    async drop() {
      await database.close()
      const drop = () => administerAll(`DROP DATABASE IF EXISTS ${name} WITH (FORCE)`)
      // Citus's own process may have been just starting, and so not among those that were ended.
      await drop().catch((error) => (isOnCitus() && error.code === '55006' ? drop() : Promise.reject(error)))
    },
  }
}

/** A database that lasts as long as the running test. A concurrent test must give its own `cleanUp`. */
export async function testDatabase(options = {}, cleanUp = onTestFinished) {
  const created = await createDatabase(options)
  cleanUp(created.drop)
  return created
}
