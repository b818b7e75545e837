import { pipeline } from 'node:stream/promises'
import { sql } from 'kysely'
import { from as copyFrom } from 'pg-copy-streams'
import { describe, expect, onTestFinished, test } from 'vitest'
import { awaitDatabase } from '../../../src/cli/await-database.js'
import { migrate } from '../../../src/postgres/migrations.js'
import { Problems } from '../../../src/runtime/problems.js'
import { readAppTables } from '../../../src/store/app/catalog.js'
import { installAppTriggers, publishAppTables } from '../../../src/store/app/triggers.js'
import { Database } from '../../../src/store/database.js'
import { runCli } from '../../support/cli.js'
import { ask, codeOf, post, socketClient, watch } from '../../support/clients.js'
import { startApiOn } from '../../support/in-process.js'
import { keptLog } from '../../support/log.js'
import { examples } from '../../support/manual.js'
import { lacksProgram } from '../../support/outside.js'
import { testDatabase } from '../../support/postgres/databases.js'
import { behindPgBouncer } from '../../support/postgres/pgbouncer.js'
import { hostedDatabase } from '../../support/postgres/roles.js'
import { serveDatabase, serveDevChain } from '../../support/served.js'
import { AT_ONCE, until } from '../../support/waiting.js'

const eventually = (look) => expect.poll(look, AT_ONCE)
const isServed = async (origin, field) => !(await post(origin, { query: `{ ${field} { __typename } }` })).errors

/** Subscribes to a list of one column. `shows` waits for these values, and then expects them of a query too. */
async function watchColumn(origin, field, column = 'n') {
  await until(() => isServed(origin, field))
  const selection = `{ rows: ${field} { it: ${column} } }`
  const seen = watch(socketClient(origin), `subscription ${selection}`)
  const valuesOf = (data) => data?.rows.map(({ it }) => it)
  const shows = async (...values) => {
    await eventually(() => valuesOf(seen.last())).toEqual(values)
    expect(valuesOf(await ask(origin, selection))).toEqual(values)
  }
  return Object.assign(seen, { shows })
}

async function openTransaction(database, statements) {
  const client = await database.pool.connect()
  onTestFinished(() => client.release(true))
  await client.query(`BEGIN; ${statements}`)
  return client
}

describe('with no janitor', () => {
  const served = serveDatabase(async () => {}, { JANITOR_INTERVAL_MS: '200' })
  const isPolled = async (name) =>
    (await readAppTables(served.database)).find((table) => table.name === name).sources.isPolled

  test('writes wake a table, its partitions and the views over them, with no polling', async () => {
    const { query, origin, database } = served
    await query(`CREATE TABLE app.owners (n integer PRIMARY KEY);
      CREATE TABLE app.parts (n integer REFERENCES app.owners ON DELETE CASCADE) PARTITION BY RANGE (n);
      CREATE TABLE app.low PARTITION OF app.parts DEFAULT;
      CREATE VIEW public.between AS SELECT n * 2 AS n, jsonb_build_object('n', n) FROM app.parts;
      CREATE VIEW app.above AS SELECT n FROM public.between UNION ALL SELECT length(chain_name) FROM public.chains`)
    await publishAppTables(database)
    const names = ['parts', 'low', 'above']
    for (const name of names) expect(await isPolled(name)).toBe(false)
    const [parts, low, above] = await Promise.all(names.map((name) => watchColumn(origin, `app_${name}`)))
    for (const [statement, values] of [
      ['INSERT INTO app.owners VALUES (1), (2), (3); INSERT INTO app.parts VALUES (1)', [1]],
      [`SET LOCAL shipgraph.writer = 'on'; INSERT INTO app.low VALUES (2)`, [1, 2]],
      ['SET LOCAL session_replication_role = replica; UPDATE app.low SET n = 3 WHERE n = 2', [1, 3]],
      ['DELETE FROM app.owners WHERE n = 1', [3]],
      [
        'ALTER TABLE app.low DISABLE TRIGGER ALL; UPDATE app.low SET n = 2; ALTER TABLE app.low ENABLE TRIGGER ALL',
        [2],
      ],
      ['TRUNCATE app.owners CASCADE', []],
    ]) {
      await query(statement)
      await Promise.all([parts.shows(...values), low.shows(...values), above.shows(...values.map((n) => n * 2))])
    }
    const loader = await openTransaction(database, 'INSERT INTO app.owners VALUES (4)')
    await pipeline(['4\n'], loader.query(copyFrom('COPY app.parts FROM STDIN')))
    await loader.query('COMMIT')
    await low.shows(4)
    await query('MERGE INTO app.low USING app.owners ON true WHEN MATCHED THEN DELETE')
    await parts.shows()
    await query(`INSERT INTO chains (chain_name, chain_id, rpc_endpoint) VALUES ('seven77', '', '')`)
    await above.shows(7)
  })

  test('what can change unannounced is polled, and never cached', async () => {
    const { query, origin, database } = served
    await query(`CREATE TABLE public.outside (n integer); CREATE TABLE app.muted (n integer);
      CREATE FUNCTION app.counted() RETURNS bigint LANGUAGE sql IMMUTABLE AS 'SELECT 1';
      CREATE VIEW app.beyond AS TABLE public.outside; CREATE MATERIALIZED VIEW app.stored AS TABLE app.muted;
      CREATE VIEW app.calling AS SELECT app.counted(); CREATE VIEW app.timed AS SELECT now();
      CREATE VIEW app.dated AS SELECT current_date; CREATE VIEW app.cast AS SELECT 'now'::text::timestamp;
      CREATE VIEW app.nested AS TABLE app.timed;
      CREATE TABLE app.guarded (n integer); ALTER TABLE app.guarded ENABLE ROW LEVEL SECURITY`)
    await installAppTriggers(database)
    await query('ALTER TABLE app.muted DISABLE TRIGGER shipgraph_announce')
    await installAppTriggers(database)
    await query('CREATE TABLE app.fresh (n integer)')
    for (const name of ['calling', 'timed', 'dated', 'cast', 'nested', 'guarded'])
      expect([name, await isPolled(name)]).toEqual([name, true])
    const fields = ['app_fresh', 'app_beyond', 'app_muted', 'app_stored']
    await until(() => isServed(origin, 'app_fresh'))
    const watched = await Promise.all(fields.map((field) => watchColumn(origin, field)))
    for (const { shows } of watched) await shows()
    await query(`INSERT INTO app.fresh VALUES (1); INSERT INTO outside VALUES (1); INSERT INTO app.muted VALUES (1);
      REFRESH MATERIALIZED VIEW app.stored`)
    for (const field of fields) expect(await ask(origin, `{ ${field} { n } }`)).toEqual({ [field]: [{ n: 1 }] })
    for (const { shows } of watched) await shows(1)
  })

  test('subscriptions outlast a table that is dropped, made again and swapped', async () => {
    const { query, origin, database } = served
    await query('CREATE TABLE app.again AS SELECT 1 AS n, 0 AS other')
    await publishAppTables(database)
    const live = await watchColumn(origin, 'app_again')
    const stream = watch(
      socketClient(origin),
      'subscription { rows: app_again_stream(batch_size: 5, cursor: {initial_value: {n: 0}}) { n } }',
    )
    const streamed = () => stream.results.flatMap(({ data }) => data?.rows.map(({ n }) => n) ?? [])
    await live.shows(1)
    await eventually(streamed).toEqual([1])
    await query('DROP TABLE app.again')
    await eventually(() => codeOf(live.results.at(-1))).toBe('validation-failed')
    await query('CREATE TABLE app.again AS SELECT generate_series(1, 2) AS n')
    await live.shows(1, 2)
    await eventually(streamed).toEqual([1, 2])
    await query(`CREATE TABLE public.again AS SELECT 9007199254740993 AS n;
      DROP TABLE app.again; ALTER TABLE public.again SET SCHEMA app`)
    await live.shows('9007199254740993')
  })

  test('a reader that waits for a table to be filled again never sees it empty', async () => {
    const { query, origin, database } = served
    await query('CREATE TABLE app.refilled AS SELECT 1 AS n')
    await until(() => isServed(origin, 'app_refilled'))
    const writer = await openTransaction(database, 'TRUNCATE app.refilled; INSERT INTO app.refilled VALUES (2)')
    const answer = ask(origin, '{ app_refilled { n } }')
    await until(async () => {
      const waiting = `SELECT FROM pg_locks WHERE relation = 'app.refilled'::regclass AND NOT granted`
      return (await query(waiting)).length > 0
    })
    await writer.query('COMMIT')
    expect(await answer).toEqual({ app_refilled: [{ n: 2 }] })
  })

  test('live queries that share a statement each get their own row, whatever the names', async () => {
    const { query, origin, database } = served
    await query(`CREATE TYPE app."$1::" AS ENUM ('a', 'b');
      CREATE TABLE app.shared (id app."$1::" PRIMARY KEY, "$1::n" int);
      INSERT INTO app.shared VALUES ('a', 1), ('b', 2)`)
    await publishAppTables(database)
    await until(() => isServed(origin, 'app_shared'))
    const watched = await Promise.all(
      ['a', 'b'].map((id) => watchColumn(origin, `app_shared(where: {id: {_eq: "${id}"}})`, '_1__n')),
    )
    await Promise.all(watched.map(({ shows }, index) => shows(index + 1)))
    await query('UPDATE app.shared SET "$1::n" = "$1::n" * 10')
    await Promise.all(watched.map(({ shows }, index) => shows(index * 10 + 10)))
  })

  test("the manual's examples run", async () => {
    const page = ['docs/reference/app-tables.md']
    await served.query(examples('pgsql', page).join(''))
    await until(() => isServed(served.origin, 'app_scores'))
    const watched = examples('gql', page).map((query) => watch(socketClient(served.origin), query))
    await eventually(() => watched.map(({ last }) => last())).toEqual([{ app_scores: [] }, { app_players: [] }])
  })

  test('a table in a long transaction gets its trigger later, and holds up no other', async () => {
    const { query, database } = served
    await query('CREATE TABLE app.busy (n integer); CREATE TABLE app.idle (n integer)')
    const writer = await openTransaction(database, 'INSERT INTO app.busy VALUES (1)')
    await installAppTriggers(database)
    expect([await isPolled('busy'), await isPolled('idle')]).toEqual([true, false])
    await writer.query('COMMIT')
    await installAppTriggers(database)
    expect(await isPolled('busy')).toBe(false)
  })
})

describe('beside an indexer', () => {
  const served = serveDevChain({ env: { JANITOR_INTERVAL_MS: '200' } })

  test('a view follows the chain, the janitor makes triggers, and `schema` prints both', async () => {
    await served.query(`CREATE VIEW app.tip AS SELECT max(block_num) AS n FROM blocks; CREATE TABLE app.own (n int)`)
    const tip = await watchColumn(served.origin, 'app_tip')
    await tip.shows(await served.block())
    await tip.shows(await served.block())
    await until(async () => (await readAppTables(served.database)).every(({ sources }) => !sources.isPolled))
    const { stdout } = await runCli(['schema'], served.options)
    expect(stdout).toMatch(/^type app_tip \{.*^type app_own \{/ms)
  })
})

function connect(url) {
  const database = new Database({ url })
  onTestFinished(() => database.close())
  return database
}

test.skipIf(lacksProgram('pgbouncer'))('a new table is served and followed behind PgBouncer', async (context) => {
  const { url, query } = await testDatabase()
  const pooled = await behindPgBouncer(context, url)
  const { origin } = await startApiOn(pooled, { PG_LISTEN_URL: url })
  await query('CREATE TABLE app.pooled (n integer)')
  await publishAppTables(connect(pooled))
  const { shows } = await watchColumn(origin, 'app_pooled')
  await shows()
  await query('INSERT INTO app.pooled VALUES (1)')
  await shows(1)
})

test('a schema app of another owner is kept and warned of, and only what was granted is served', async (context) => {
  const { url, owner, query } = await hostedDatabase(context)
  await query(`CREATE SCHEMA app; CREATE TABLE app.secret (n integer);
    CREATE TABLE app.open AS SELECT 1 AS n, 'x' AS password;
    GRANT USAGE ON SCHEMA app TO ${owner}; GRANT SELECT (n) ON app.open TO ${owner}`)
  const [database, { log, lines }] = [connect(url), keptLog('warn')]
  await awaitDatabase(database, 0, { log, problems: new Problems(), signal: new AbortController().signal })
  expect(lines).toEqual([expect.stringMatching(/already has a schema app.*open, secret/)])
  await publishAppTables(database)
  const { origin, logged } = await startApiOn(url)
  const { shows } = await watchColumn(origin, 'app_open')
  await shows(1)
  await query('UPDATE app.open SET n = 2')
  await shows(2)
  for (const field of ['app_secret { n }', 'app_open { password }'])
    expect(codeOf(await post(origin, { query: `{ ${field} }` }))).toBe('validation-failed')
  expect(logged).toEqual([expect.stringContaining('leaves out app.secret')])
})

test('a role that could serve the API before the upgrade serves the new tables', async (context) => {
  const { url, addRole } = await hostedDatabase(context)
  const [database, api] = [connect(url), await addRole()]
  await migrate(database)
  await database.rows(
    sql.raw(`DROP SCHEMA app; DROP FUNCTION internal.announce_app;
      DELETE FROM internal.migrations WHERE file LIKE '0017%'; GRANT USAGE ON SCHEMA internal TO ${api.role};
      GRANT SELECT ON ALL TABLES IN SCHEMA public, internal TO ${api.role}`),
  )
  await migrate(database)
  await database.rows(sql`CREATE TABLE app.mine AS SELECT 1 AS n`)
  const { origin } = await startApiOn(api.url)
  await (await watchColumn(origin, 'app_mine')).shows(1)
})

test('reading the catalogue scans none of its tables, which grow with the partitions', async () => {
  const { url, query } = await testDatabase()
  await query(`CREATE TABLE app.one (id bigint PRIMARY KEY, up bigint REFERENCES app.one);
    CREATE VIEW app.two AS SELECT id, now() FROM app.one, actions`)
  const database = new Database({ url, connections: 1 })
  onTestFinished(() => database.close())
  const rowsRead = async () => {
    const total = async () => {
      await database.rows(sql`SELECT pg_stat_force_next_flush()`)
      return database.first(sql`SELECT sum(pg_stat_get_tuples_returned(oid))::integer AS n
        FROM generate_series(1, 16383) oid`)
    }
    await readAppTables(database)
    const before = await total()
    await readAppTables(database)
    return (await total()).n - before.n
  }
  const few = await rowsRead()
  await query(Array.from({ length: 500 }, (_, n) => `CREATE TABLE partitions.p${n} (n integer)`).join(';'))
  // Autovacuum scans the catalogue too, so a count can be too high.
  await eventually(rowsRead).toBeLessThan(few + 400)
})
