import { readdirSync, readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { splitStatements } from '../../src/postgres/statements.js'
import { testDatabase } from '../support/postgres/databases.js'

test('a semicolon ends a statement only outside texts, comments, brackets and bodies', () => {
  const statements = [
    `-- it's; first\nSELECT ';', 'a'';', E'\\';', ";" /* ; */`,
    'DO $a$ BEGIN PERFORM $$;$$; END $a$',
    'CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END AS weekend; SELECT 2; END',
    'CREATE RULE r AS ON INSERT TO t DO (NOTIFY a; NOTIFY b)',
  ]
  expect(splitStatements(`${statements.join(';\n')};\n`)).toEqual(statements)
})

test('every migration runs one statement at a time, as it must on Citus', async () => {
  const { query } = await testDatabase({ migrated: false })
  await query('CREATE SCHEMA internal; CREATE TABLE internal.migrations (file text, applied_at timestamptz)')
  for (const file of readdirSync('migrations')) {
    // Postgres prepares only a single statement.
    for (const text of splitStatements(readFileSync(`migrations/${file}`, 'utf8')))
      await query({ text, queryMode: 'extended' })
  }
  expect(await query('SELECT internal.is_sharded()')).toEqual([{ is_sharded: false }])
})
