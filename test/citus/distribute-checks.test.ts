import { sql } from 'kysely'
import { expect, test } from 'vitest'
import { migrate } from '../../src/postgres/migrations.js'
import { planConversion } from '../../src/store/citus/conversion/plan.js'
import { Database } from '../../src/store/database.js'
import { runCli } from '../support/cli.js'
import { distribute, joinCluster, onWorkers, runAt } from '../support/postgres/citus.js'
import { testDatabase } from '../support/postgres/databases.js'
import { hostedDatabase } from '../support/postgres/roles.js'
import { devRig } from '../support/rig.js'

const refusalIn = (database) =>
  planConversion(database, undefined).then(
    () => 'none',
    ({ name, message }) => `${name}: ${message}`,
  )

test('each thing that the cluster lacks is named, with what to do', async () => {
  const { url, database } = await testDatabase({ copyOf: 'template1' })
  await migrate(database)
  expect(await refusalIn(database)).toMatch(/^UsageError: .*CREATE EXTENSION citus/)
  await runAt(url, 'CREATE EXTENSION citus')
  expect(await refusalIn(database)).toMatch(/citus_set_coordinator_host.*citus_add_node/)
  await joinCluster(url)
  expect(await refusalIn(database)).toBe('none')

  await expect(planConversion(database, 1_000_000)).rejects.toThrow(/set max_locks_per_transaction to \d+ or more/)

  const { hostname, port } = new URL(url)
  await runAt(url, `SELECT citus_set_node_property('${hostname}', ${port}, 'shouldhaveshards', true)`)
  expect(await refusalIn(database)).toContain('the coordinator would get shards')

  const worker = new URL(onWorkers(url)[0])
  const name = worker.pathname.slice(1)
  const server = Object.assign(new URL(worker), { pathname: 'template1' }).href
  await runAt(server, `DROP DATABASE ${name} WITH (FORCE)`)
  const ofNewSession = async () => (await runCli(['distribute'], { env: { PG_DATABASE_URL: url } })).stderr
  expect(await ofNewSession()).toContain(`the worker ${worker.host} does not answer`)
  await runAt(server, `CREATE DATABASE ${name} TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'`)
  expect(await ofNewSession()).toContain(`the worker ${worker.host} would sort text differently`)
})

test('what depends on history and cannot be carried over is named', async (context) => {
  const { database, index, query } = await devRig(context, { distributed: false, blocks: 5 })
  await index({ to: 5 })
  const cases = {
    'materialized view kept': 'CREATE MATERIALIZED VIEW kept AS SELECT count(*) FROM blocks',
    'constraint notes_n_chain_fkey': `CREATE TABLE notes (n integer, chain text COLLATE "C",
      FOREIGN KEY (n, chain) REFERENCES blocks)`,
    'trigger mine on table transactions': `CREATE TRIGGER mine BEFORE UPDATE ON transactions
      EXECUTE FUNCTION suppress_redundant_updates_trigger()`,
    'policy few': 'CREATE POLICY few ON blocks USING (true)',
    'row security on table_deltas': 'ALTER TABLE table_deltas ENABLE ROW LEVEL SECURITY',
    'publication feed': 'CREATE PUBLICATION feed FOR TABLE blocks WITH (publish_via_partition_root)',
    'publication everything': 'CREATE PUBLICATION everything FOR ALL TABLES',
    'unique index partitions.by_id': 'CREATE UNIQUE INDEX by_id ON partitions.blocks_l1__1 (block_id)',
    'view part': 'CREATE VIEW part AS SELECT * FROM partitions.blocks_l1',
    'function newest()': `CREATE FUNCTION newest() RETURNS SETOF blocks LANGUAGE sql AS 'TABLE blocks'`,
    'function total()': 'CREATE FUNCTION total() RETURNS bigint RETURN (SELECT count(*) FROM blocks)',
    'table partitions.archive': 'CREATE TABLE partitions.archive ()',
    'table partitions.blocks_l1__1': 'ALTER TABLE partitions.blocks_l1 DETACH PARTITION partitions.blocks_l1__1',
    'chains remove old': `INSERT INTO internal.removals (chain) VALUES ('old')`,
  }
  const undone = new Error('undone')
  for (const [named, statement] of Object.entries(cases)) {
    const tryOut = async (transaction) => {
      await transaction.rows(sql.raw(statement))
      expect(await refusalIn(transaction)).toContain(named)
      throw undone
    }
    await expect(database.transaction(tryOut)).rejects.toBe(undone)
  }

  // One that comes while the rows are copied stops the switch.
  const onProgress = ({ stage }) => stage === 'swapping' && query(cases['materialized view kept'])
  await expect(distribute(database, { onProgress })).rejects.toThrow('materialized view public.kept')
  expect(await query('SELECT count(*)::integer FROM blocks')).toEqual([{ count: 5 }])
})

test("with no superuser, the operator's views, functions, indexes, comments and grants survive", async (context) => {
  const hosted = await hostedDatabase(context)
  const [analyst, guest, late] = [await hosted.addRole(), await hosted.addRole(), await hosted.addRole()]
  const owner = new Database({ url: hosted.url })
  context.onTestFinished(() => owner.close())
  await migrate(owner)
  const rig = await devRig(context, {
    migrated: false,
    copyOf: 'template1',
    blocks: 10,
    env: { PG_DATABASE_URL: hosted.url },
  })
  await rig.must('index --to 10')
  await runAt(
    hosted.url,
    'CREATE VIEW app.later WITH (security_barrier) AS SELECT block_num FROM blocks WHERE block_num > 4',
    'CREATE VIEW app.sent AS SELECT block_num, action FROM actions',
    'CREATE FUNCTION app.newest() RETURNS integer LANGUAGE sql BEGIN ATOMIC SELECT max(block_num) FROM blocks; END',
    'CREATE INDEX by_producer ON blocks (producer)',
    `COMMENT ON INDEX by_producer IS 'Mine.'`,
    'CREATE INDEX by_previous ON partitions.blocks_l1__1 (previous)',
    'ALTER TABLE partitions.blocks_l1__1 SET (fillfactor = 77)',
    `GRANT USAGE ON SCHEMA app TO ${analyst.role}, ${guest.role}`,
    `GRANT SELECT ON actions, account_actions, blocks, sync_status, app.later, app.sent TO ${analyst.role}`,
    `GRANT SELECT (net_usage) ON transactions TO ${analyst.role}`,
    `GRANT SELECT ON app.later TO ${guest.role}`,
    `ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO ${guest.role}`,
  )
  const seen = () =>
    runAt(
      analyst.url,
      `SELECT (SELECT count(*) FROM app.later) AS later, (SELECT count(*) FROM app.sent) AS sent,
        (SELECT count(*) FROM account_actions) AS listed, (SELECT sum(net_usage) FROM transactions) AS net,
        obj_description('by_producer'::regclass) AS of_index, obj_description('blocks'::regclass) AS of_table,
        col_description('blocks'::regclass, 2) AS of_column,
        ARRAY(SELECT reloptions::text FROM pg_class WHERE relname IN ('later', 'blocks_l1__1') ORDER BY 1) AS options`,
    )
  const before = await seen()
  expect(before).toMatchObject([
    { later: '6', of_index: 'Mine.', options: ['{fillfactor=77}', '{security_barrier=true}'] },
  ])
  expect(await refusalIn(hosted.admin)).toContain(`history belongs to the role ${hosted.owner}`)

  const said = await rig.must('distribute --shards 2')
  expect(said).toContain(`let ${analyst.role} read`)
  expect(said).toContain(`${guest.role} (app.later)`)
  expect(said).toContain('single chains or partitions: by_previous')
  expect(await seen()).toEqual(before)
  const whole = `SELECT last_whole_block('l1') AS whole, app.newest()`
  expect(await runAt(analyst.url, 'BEGIN ISOLATION LEVEL REPEATABLE READ', whole)).toEqual([{ whole: 10, newest: 10 }])
  await expect(runAt(analyst.url, 'SELECT FROM table_deltas')).rejects.toThrow('permission denied')
  await expect(runAt(guest.url, 'DELETE FROM blocks')).rejects.toThrow('permission denied')

  await runAt(hosted.url, `GRANT SELECT ON actions TO ${late.role}`)
  expect(await rig.must('distribute')).toContain(`let ${late.role} read`)
  expect(await runAt(late.url, 'SELECT count(*) AS sent FROM actions')).toEqual([{ sent: before[0].sent }])
})
