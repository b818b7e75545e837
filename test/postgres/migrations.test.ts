import { readdirSync } from 'node:fs'
import { expect, test } from 'vitest'
import { isLockWait, migrate } from '../../src/postgres/migrations.js'
import { Database } from '../../src/store/database.js'
import { runCli } from '../support/cli.js'
import { testDatabase } from '../support/postgres/databases.js'

test('migrations may start twice at once, and a newer database is refused', async () => {
  const { url, query, database } = await testDatabase({ migrated: false })
  const other = new Database({ url })
  // As the commands do: the second waits only briefly for the first, and then begins again.
  const patiently = (on) => migrate(on).catch((error) => (isLockWait(error) ? patiently(on) : Promise.reject(error)))
  const ran = await Promise.all([database, other].map(patiently)).finally(() => other.close())
  expect(ran.flat()).toEqual(readdirSync('migrations'))
  await query(`INSERT INTO internal.migrations (file) VALUES ('9999-later.sql')`)
  expect(await runCli(['migrate'], { env: { PG_DATABASE_URL: url } })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('newer'),
  })
})
