import { randomBytes } from 'node:crypto'
import pg from 'pg'
import { inject, onTestFinished } from 'vitest'
import { migrate } from '../../../src/postgres/migrations.js'
import { Database } from '../../../src/store/database.js'
import { imitateShards } from './shards.js'

const urlOf = (name) => Object.assign(new URL(inject('postgresUrl')), { pathname: name }).href

/** One connection for all that a worker asks of the server, since each new one costs Postgres a process. */
let server: pg.Pool | undefined

/** Runs a statement that concerns the whole server. */
export function administer(statement, values?) {
  server ??= new pg.Pool({ connectionString: inject('postgresUrl'), max: 1, allowExitOnIdle: true }).on(
    'error',
    () => {},
  )
  return server.query(statement, values)
}

const templates = new Map()

/**
 * The name of a database to copy. `fill` is given its URL once in a run, by the worker that asks first.
 * It starts as a copy of `parent`.
 */
export function template(key, fill, parent = 'template1') {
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
    await client.query(`CREATE DATABASE ${draft} TEMPLATE ${parent}`)
    await fill(urlOf(draft))
    await client.query(`ALTER DATABASE ${draft} RENAME TO ${name}`)
    return name
  } finally {
    await client.end()
  }
}

export const migratedTemplate = () =>
  template('migrated', async (url) => {
    const database = new Database({ url })
    try {
      await migrate(database)
      if (process.env.TEST_SHARDS) await imitateShards(database, Number(process.env.TEST_SHARDS))
    } finally {
      await database.close()
    }
  })

/** A database of its own, for a test file to `drop()` when it is done. It is a copy if a template is given. */
export async function createDatabase({ migrated = true, copyOf = migrated ? migratedTemplate() : 'template1' } = {}) {
  const name = `test_${randomBytes(6).toString('hex')}`
  await administer(`CREATE DATABASE ${name} TEMPLATE ${await copyOf} STRATEGY FILE_COPY`)
  const url = urlOf(name)
  const database = new Database({ url })
  return {
    url,
    database,
    query: async (text, values?) => (await database.pool.query(text, values)).rows,
    async drop() {
      await database.close()
      await administer(`DROP DATABASE ${name} WITH (FORCE)`)
    },
  }
}

/** A database that lasts as long as the running test. A concurrent test must give its own `cleanUp`. */
export async function testDatabase(options = {}, cleanUp = onTestFinished) {
  const created = await createDatabase(options)
  cleanUp(created.drop)
  return created
}
