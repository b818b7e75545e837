import { randomBytes } from 'node:crypto'
import pg from 'pg'
import { inject, onTestFinished } from 'vitest'
import { migrate } from '../../src/postgres/migrations.js'
import { Database } from '../../src/store/database.js'

async function administer(statement) {
  const client = new pg.Client(inject('postgresUrl'))
  await client.connect()
  await client.query(statement).finally(() => client.end())
}

/** A database of its own, for a test file to `drop()` when it is done. */
export async function createDatabase({ migrated = true } = {}) {
  const name = `test_${randomBytes(6).toString('hex')}`
  await administer(`CREATE DATABASE ${name}`)
  const url = Object.assign(new URL(inject('postgresUrl')), { pathname: name }).href
  const database = new Database({ url })
  if (migrated) await migrate(database)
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

/** A database that lasts as long as the running test. */
export async function testDatabase(options?) {
  const created = await createDatabase(options)
  onTestFinished(created.drop)
  return created
}
