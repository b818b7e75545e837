import { sql } from 'kysely'
import { expect, test } from 'vitest'
import { awaitDatabase } from '../../src/cli/await-database.js'
import { Problems } from '../../src/runtime/problems.js'
import { addKey, listKeys } from '../../src/store/catalog/api-keys.js'
import { registerChain } from '../../src/store/catalog/chains.js'
import { Database } from '../../src/store/database.js'
import { PartitionMaker } from '../../src/store/partitions/partitions.js'
import { keptLog } from '../support/log.js'
import { hostedDatabase } from '../support/postgres/roles.js'
import { until } from '../support/waiting.js'

/** Opens the database as every command does. */
function start({ onTestFinished }, url) {
  const [database, problems] = [new Database({ url }), new Problems()]
  onTestFinished(() => database.close())
  const { log, lines: warnings } = keptLog('warn')
  const opened = awaitDatabase(database, 0, { log, problems, signal: new AbortController().signal })
  return { database, problems, warnings, opened }
}

async function makePartitions(database) {
  await registerChain(database, { name: 'l1', id: '', rpcEndpoint: '', partitionSize: 10 })
  await new PartitionMaker(database, 'l1', 10).ensure({ first: 1, last: 15 })
}

const HELD = `SELECT n.nspname || '.' || relname AS name FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE n.nspname IN ('public', 'internal', 'partitions') AND CASE relkind
    WHEN 'S' THEN has_sequence_privilege($1, c.oid, 'USAGE, UPDATE')
    WHEN 'i' THEN false WHEN 'I' THEN false ELSE has_table_privilege($1, c.oid, $2) END ORDER BY 1`
const WRITE = 'INSERT, UPDATE, DELETE, TRUNCATE, TRIGGER'
const heldBy = async (query, role, privileges) => (await query(HELD, [role, privileges])).map(({ name }) => name)

test.for(['IN SCHEMA public', ''])('default privileges to write are not inherited (%s)', async (scope, context) => {
  const { url, owner, addRole, query } = await hostedDatabase(context)
  const [{ role: anonymous }, { role: reader }] = [await addRole(), await addRole()]
  const byDefault = (grant) => query(`ALTER DEFAULT PRIVILEGES FOR ROLE ${owner} ${scope} GRANT ${grant}`)
  for (const kind of ['TABLES', 'SEQUENCES', 'FUNCTIONS', ...(scope ? [] : ['SCHEMAS'])])
    await byDefault(`ALL ON ${kind} TO ${anonymous}`)
  await byDefault('INSERT ON TABLES TO PUBLIC')
  await byDefault(`SELECT ON TABLES TO ${reader}`)
  const { database, opened, warnings } = start(context, url)
  await opened
  await makePartitions(database)

  expect(await heldBy(query, anonymous, `SELECT, ${WRITE}`)).toEqual([])
  const elsewhere = `SELECT FROM pg_proc WHERE proacl::text ~ $1
    UNION ALL SELECT FROM pg_namespace WHERE nspacl::text ~ $1`
  expect(await query(elsewhere, [anonymous])).toEqual([])
  const readable = await heldBy(query, reader, 'SELECT')
  expect([readable.includes('public.table_rows'), readable.includes('public.api_users')]).toEqual([true, false])
  expect(warnings).toEqual([])
})

test('grants that exist are kept and warned of, with a REVOKE that ends the warning', async (context) => {
  const { url, owner, addRole, query } = await hostedDatabase(context)
  const first = start(context, url)
  await first.opened
  const [{ role: writer }, { role: editor }, { role: reader }] = [await addRole(), await addRole(), await addRole()]
  await query(`CREATE TABLE public.theirs (); GRANT CREATE ON SCHEMA internal TO ${writer};
    GRANT ALL ON ALL TABLES IN SCHEMA public, internal TO ${writer};
    GRANT ALL ON ALL SEQUENCES IN SCHEMA public, internal TO ${writer};
    SET LOCAL ROLE ${owner}; GRANT UPDATE (data) ON table_rows TO ${editor}; GRANT SELECT ON actions TO ${reader}`)
  await makePartitions(first.database)
  const second = start(context, url)
  await second.opened
  expect(second.warnings.map((line) => /role (\w+) can change/.exec(line)[1]).sort()).toEqual([writer, editor].sort())
  expect(await heldBy(query, writer, WRITE)).toContain('public.table_rows')

  for (const warning of second.warnings) await second.database.rows(sql.raw(/REVOKE .*/.exec(warning)[0]))
  const third = start(context, url)
  await third.opened
  expect(third.warnings).toEqual([])
  expect(await heldBy(query, writer, WRITE)).toEqual(['public.theirs'])
  expect(await heldBy(query, writer, 'SELECT')).toContain('public.table_rows')
})

/** Runs the GRANT that each failure names, until there is no failure. Returns how many it took. */
async function grantsUntilItWorks(query, attempt) {
  for (let count = 0; count < 5; count++) {
    const failure = await attempt().then(
      () => undefined,
      (error) => error,
    )
    if (!failure) return count
    await query(/GRANT .*/.exec(failure.advice ?? failure.message)?.[0] ?? expect.fail(failure.message))
  }
}

test('each missing privilege names a GRANT that mends it, at start and later', async (context) => {
  const { name, addRole, query } = await hostedDatabase(context)
  const [indexer, api] = [await addRole(), await addRole()]
  await query(`REVOKE CONNECT ON DATABASE ${name} FROM PUBLIC; REVOKE ALL ON SCHEMA public FROM PUBLIC`)
  expect(await grantsUntilItWorks(query, () => start(context, indexer.url).opened)).toBe(2)

  expect(await grantsUntilItWorks(query, () => start(context, api.url).opened)).toBe(4)
  const { database, opened } = start(context, api.url)
  await opened
  await query(`REVOKE SELECT ON api_users FROM ${api.role}`)
  expect(await grantsUntilItWorks(query, () => listKeys(database))).toBe(1)
  expect(await heldBy(query, api.role, WRITE)).toEqual([])
  expect(await grantsUntilItWorks(query, () => addKey(database, 'shop', 'key', {}))).toBe(1)
})

test('a migration that meets a lock lets go, says so, and is tried again', async (context) => {
  const { url, admin, query } = await hostedDatabase(context)
  const blocker = await admin.pool.connect()
  await blocker.query('BEGIN; CREATE SCHEMA partitions')
  const { opened, warnings, problems } = start(context, url)
  await until(() => warnings.length)
  expect([warnings[0], problems.list()[0].cause]).toEqual(Array(2).fill(expect.stringContaining('waits for a lock')))
  blocker.release(true)
  await opened
  expect([await query('SELECT FROM chains'), problems.list()]).toEqual([[], []])
})
