import { expect, test } from 'vitest'
import { runCli } from '../support/cli.js'
import { testDatabase } from '../support/postgres/databases.js'

test('distribute refuses a database without Citus, and leaves it as it is', async () => {
  const { url, query } = await testDatabase()
  const objects = () => query('SELECT oid::regclass::text FROM pg_class WHERE oid >= 16384 ORDER BY 1')
  const before = await objects()
  const { code, stdout, stderr } = await runCli(['distribute'], { env: { PG_DATABASE_URL: url } })
  expect({ code, stdout }).toEqual({ code: 2, stdout: '' })
  expect(stderr).toMatch(/^shipgraph: .* does not have (Citus: install it|the extension citus: .*CREATE EXTENSION)/)
  expect(await objects()).toEqual(before)
})

test.each([
  ['--shards 1', '--shards'],
  ['--cancel --dry-run', 'cannot be used with'],
])('distribute %s is a mistake', async (flags, message) => {
  const { code, stderr } = await runCli(['distribute', ...flags.split(' ')])
  expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringContaining(message) })
})
