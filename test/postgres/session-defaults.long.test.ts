import { sql } from 'kysely'
import pg from 'pg'
import { describe, expect, test } from 'vitest'
import { Database } from '../../src/store/database.js'
import { nodeEnv, projectFor, runCli, startCli } from '../support/cli.js'
import { ask } from '../support/clients.js'
import { differences, lacksRecordings, testReplay } from '../support/node/recordings.js'
import { lacksProgram } from '../support/outside.js'
import { behindPgBouncer } from '../support/postgres/pgbouncer.js'
import { hostedDatabase } from '../support/postgres/roles.js'
import { SOON } from '../support/waiting.js'

/** A harmful default for each setting, and the value that a statement must see all the same. */
const DEFAULTS = {
  search_path: ['elsewhere', 'public'],
  DateStyle: ['SQL, DMY', 'ISO, MDY'],
  IntervalStyle: ['sql_standard', 'postgres'],
  TimeZone: ['Asia/Kathmandu', 'UTC'],
  bytea_output: ['escape', 'hex'],
  extra_float_digits: ['-10', '1'],
  client_encoding: ['LATIN1', 'UTF8'],
  standard_conforming_strings: ['off', 'on'],
  backslash_quote: ['off', 'safe_encoding'],
  array_nulls: ['off', 'on'],
  transform_null_equals: ['on', 'off'],
  default_transaction_isolation: ['serializable', 'read committed'],
  default_transaction_read_only: ['on', 'off'],
  default_transaction_deferrable: ['on', 'off'],
  statement_timeout: ['700ms', '0'],
  lock_timeout: ['1ms', '0'],
  synchronous_commit: ['off', 'on'],
  row_security: ['off', 'on'],
  check_function_bodies: ['off', 'on'],
  client_min_messages: ['debug5', 'warning'],
  default_tablespace: ['pg_default', ''],
  enable_indexscan: ['off', 'on'],
  enable_partition_pruning: ['off', 'on'],
  join_collapse_limit: ['1', '8'],
  plan_cache_mode: ['force_generic_plan', 'auto'],
  gin_fuzzy_search_limit: ['1', '0'],
  quote_all_identifiers: ['on', 'off'],
  exit_on_error: ['on', 'off'],
  'shipgraph.writer': ['on', 'off'],
}
const column = (index) => Object.fromEntries(Object.entries(DEFAULTS).map(([name, pair]) => [name, pair[index]]))
const SHOW = `SELECT ${Object.keys(DEFAULTS).map((name) => `current_setting('${name}') AS "${name}"`)}`

async function withDefaults(context, defaults) {
  const hosted = await hostedDatabase(context)
  for (const [name, value] of Object.entries(defaults))
    await hosted.query(`ALTER ROLE ${hosted.owner} SET ${name} = '${value}'`)
  return hosted
}

function open(context, options) {
  const database = new Database(options)
  context.onTestFinished(() => database.close())
  return database
}

describe.for(['directly', 'through PgBouncer'])('connected %s', (way) => {
  const lacksPooler = way !== 'directly' && lacksProgram('pgbouncer')
  const reach = (context, url, options?) => (way === 'directly' ? url : behindPgBouncer(context, url, options))

  test.skipIf(lacksPooler)('no default reaches a statement, and no setting reaches another client', async (context) => {
    const url = await reach(context, (await withDefaults(context, column(0))).url, { poolSize: 1 })
    const database = open(context, { url })
    const ways = [
      (work) => work(database.kysely),
      (work) => database.transaction(({ kysely }) => work(kysely)),
      (work) => database.kysely.transaction().execute(work),
    ]
    for (const run of ways) {
      expect((await run((db) => sql.raw(SHOW).execute(db))).rows).toEqual([column(1)])
      const modes = sql`SELECT current_setting('transaction_isolation') AS isolation,
        current_setting(${'transaction_read_only'}) AS read_only`
      expect((await run((db) => modes.execute(db))).rows).toEqual([{ isolation: 'read committed', read_only: 'off' }])
      await expect(run((db) => sql`SELECT 1 / 0`.execute(db))).rejects.toThrow('division by zero')
    }
    const other = new pg.Client(url)
    await other.connect()
    const { rows } = await other.query(SHOW).finally(() => other.end())
    expect(rows).toEqual([{ ...column(0), client_encoding: 'UTF8' }])
  })

  test.skipIf(lacksPooler || lacksRecordings())(
    'indexing, queries and commands work with them all',
    async (context) => {
      const hosted = await withDefaults(context, column(0))
      const replay = await testReplay('tour', {}, context.onTestFinished)
      const cleanUp = context.onTestFinished
      const env = { PG_DATABASE_URL: await reach(context, hosted.url), INDEX_FROM_BLOCK: '0', ...nodeEnv(replay) }
      const options = { cwd: projectFor(replay.recording.contracts, cleanUp), env, cleanUp }
      const origin = await startCli(['start'], options).url
      await expect.poll(() => differences('tour', hosted.adminUrl), { ...SOON, interval: 500 }).toBe('')

      const [{ time }] = await hosted.query('SELECT "timestamp" AS time FROM blocks WHERE block_num = 20')
      const { blocks } = await ask(origin, '{ blocks(where: { block_num: { _eq: 20 } }) { timestamp } }')
      expect([new Date(blocks[0].timestamp), blocks[0].timestamp.endsWith('+00:00')]).toEqual([time, true])
      expect(await runCli(['keys', 'create', 'shop'], options)).toMatchObject({ code: 0 })
      const listed = await runCli(['keys', 'list'], options)
      expect(listed).toMatchObject({ code: 0, stdout: expect.stringContaining(String(new Date().getUTCFullYear())) })
    },
  )

  test.skipIf(lacksPooler)('time limits of the role end no transaction', async (context) => {
    const limits = { idle_in_transaction_session_timeout: '4s', idle_session_timeout: '4s', statement_timeout: '4s' }
    const hosted = await withDefaults(context, limits)
    const [{ exists }] = await hosted.query(`SELECT current_setting('transaction_timeout', true) IS NOT NULL AS exists`)
    if (exists) await hosted.query(`ALTER ROLE ${hosted.owner} SET transaction_timeout = '4s'`)
    const database = open(context, { url: await reach(context, hosted.url) })
    const idles = database.transaction(async (transaction) => {
      await database.rows(sql`SELECT pg_sleep(4.5)`)
      return transaction.rows(sql`SELECT 1 AS n`)
    })
    expect(await idles).toEqual([{ n: 1 }])
  })
})

test('session_replication_role, which turns triggers off, is put right or refused with the GRANT', async (context) => {
  const { url, owner, query } = await withDefaults(context, { session_replication_role: 'replica' })
  const show = () => open(context, { url }).rows(sql`SHOW session_replication_role`)
  const { advice } = await show().catch((error) => error)
  await query(/GRANT .*/.exec(advice)[0])
  const shown = await show().finally(() => query(`REVOKE SET ON PARAMETER session_replication_role FROM ${owner}`))
  expect(shown).toEqual([{ session_replication_role: 'origin' }])
})

test('a plugin keeps a search_path that has public on it', async (context) => {
  const { url, owner, query } = await hostedDatabase(context)
  const show = () => open(context, { url, keepsSearchPath: true }).first(sql`SHOW search_path`)
  await query(`ALTER ROLE ${owner} SET search_path = app, public`)
  expect(await show()).toEqual({ search_path: 'app, public' })
  await query(`ALTER ROLE ${owner} SET search_path = app`)
  expect(await show()).toEqual({ search_path: 'public' })
})
