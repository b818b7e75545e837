import { readdirSync } from 'node:fs'
import { expect, test } from 'vitest'
import { migrate } from '../../src/postgres/migrations.js'
import { Database } from '../../src/store/database.js'
import { runCli } from '../support/cli.js'
import { testDatabase } from '../support/postgres/databases.js'

test('migrations may start twice at once, and a newer database is refused', async () => {
  const { url, query, database } = await testDatabase({ migrated: false })
  const other = new Database({ url })
  const ran = await Promise.all([migrate(database), migrate(other)]).finally(() => other.close())
  expect(ran.flat()).toEqual(readdirSync('migrations'))
  await query(`INSERT INTO internal.migrations (file) VALUES ('9999-later.sql')`)
  expect(await runCli(['migrate'], { env: { PG_DATABASE_URL: url } })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('newer'),
  })
})
