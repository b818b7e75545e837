import { sql } from 'kysely'
import pg from 'pg'
import { expect, test } from 'vitest'
import { syncTypedIndexes } from '../../src/janitor/state/typed-indexes.js'
import { GaveWay, runInterruptibly } from '../../src/postgres/interruptible.js'
import { runScript } from '../../src/postgres/migrations.js'
import { ChainRemoval, readContents } from '../../src/store/catalog/chain-removal.js'
import { listDeclaredIndexes } from '../../src/store/partitions/declared-indexes.js'
import { PartitionMaker } from '../../src/store/partitions/partitions.js'
import { dropPrunedPartitions, raiseRetainedFloor } from '../../src/store/partitions/retention.js'
import { readPartitionSizes } from '../../src/store/partitions/sizes.js'
import { analyzeGrownTables } from '../../src/store/partitions/statistics.js'
import { readSnapshot } from '../../src/store/progress/progress.js'
import { manifestFor } from '../support/cli.js'
import { onWorkers, runAt } from '../support/postgres/citus.js'
import { testDatabase } from '../support/postgres/databases.js'
import { devRig } from '../support/rig.js'
import { SOON, until } from '../support/waiting.js'

const env = { PARTITION_SIZE: '20', JANITOR_INTERVAL_MS: '50' }
const SEALED = `SELECT array_agg(first_block ORDER BY first_block) FROM internal.partitions WHERE sealed_at IS NOT NULL`
const IS_WAITING =
  'SELECT FROM pg_stat_progress_create_index WHERE datname = current_database() AND current_locker_pid <> 0'

/** The rows of all workers, which show their shards only on request. */
async function askWorkers({ url }, statement) {
  const answers = onWorkers(url).map((worker) =>
    runAt(worker, `SET citus.show_shards_for_app_name_prefixes = '*'`, statement),
  )
  return (await Promise.all(answers)).flat()
}

const bytesOnWorkers = async (rig, measure, pattern) =>
  (
    await askWorkers(
      rig,
      `SELECT ${measure}(oid) AS bytes FROM pg_class WHERE relkind = 'r' AND relname ~ '${pattern}'`,
    )
  ).reduce((sum, { bytes }) => sum + Number(bytes), 0)

const countBlocks = async (session) =>
  (
    await session.first(sql`SELECT sum(n)::integer AS n
    FROM internal.on_shards('n bigint', 'SELECT count(*) FROM shard_blocks') AS (n bigint)`)
  ).n

test('shards are measured and sealed, and a sealing that is stopped leaves nothing on them', async (context) => {
  const rig = await devRig(context, { blocks: 35, chain: { traffic: 80 }, env })
  await rig.index({ to: 35 })
  const [size] = await readPartitionSizes(rig.database, 'l1')
  expect(size.bytes).toBe(await bytesOnWorkers(rig, 'pg_total_relation_size', '_l1__1_\\d+$'))
  expect(size.contracts['eosio.token']).toSatisfy((bytes) => bytes > size.bytes / 10 && bytes < size.bytes)
  const loose = await bytesOnWorkers(rig, 'pg_indexes_size', '_l1__1_\\d+$')

  const invalid = () => askWorkers(rig, 'SELECT FROM pg_index WHERE NOT indisvalid')
  const old = new pg.Client(onWorkers(rig.url)[0])
  await old.connect()
  context.onTestFinished(() => old.end())
  await old.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT')
  const stopped = rig.start()
  const isWaiting = async () => (await askWorkers(rig, IS_WAITING)).length > 0
  await until(isWaiting)
  await rig.reaches(rig.chain.extend(6).head.num)
  // Without giving way, the sealing would keep this waiting until the old transaction ends.
  await rig.query('ANALYZE blocks, transactions, internal.actions, internal.account_blocks, table_deltas')
  await until(isWaiting)
  await stopped.stop()
  await old.query('COMMIT')
  expect(await invalid()).not.toEqual([])

  const { problems } = rig.start({ COLD_TABLESPACE: 'pg_default', COLD_AFTER_BLOCKS: '1' })
  await expect.poll(() => rig.value(SEALED), SOON).toEqual([1])
  expect(await invalid()).toEqual([])
  const tight = await bytesOnWorkers(rig, 'pg_indexes_size', '_l1__1_\\d+$')
  expect(tight).toBeLessThan(loose)
  expect(await rig.value('SELECT sealed_index_bytes::integer FROM internal.partitions WHERE first_block = 1')).toBe(
    tight,
  )
  expect(problems.list()).toMatchObject([{ cause: expect.stringContaining('COLD_TABLESPACE does not work on Citus') }])
  await rig.matchesModel()
})

test('a new partition has a build give way, and waits for a move beside the writers', async (context) => {
  const rig = await devRig(context, { blocks: 5, env })
  const { database } = rig
  await rig.index({ to: 5 })
  const make = (block) => new PartitionMaker(database, 'l1', 20).ensure({ first: block, last: block })
  const [old, mover] = [onWorkers(rig.url)[0], rig.url].map((url) => new pg.Client(url))
  for (const client of [old, mover]) {
    await client.connect()
    context.onTestFinished(() => client.end())
  }
  await old.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT')
  const rebuild = sql`REINDEX INDEX CONCURRENTLY partitions.transactions_l1__1_pkey`
  const building = runInterruptibly(database, rebuild, context.signal).catch((error) => error)
  await until(async () => (await askWorkers(rig, IS_WAITING)).length > 0)
  await make(101)
  expect(await building).toBeInstanceOf(GaveWay)

  // The lock that Citus holds while it moves a shard.
  await mover.query('BEGIN')
  await mover.query('LOCK ONLY table_deltas IN SHARE UPDATE EXCLUSIVE MODE')
  const making = make(201)
  await until(() => rig.value(`SELECT true FROM pg_locks WHERE relation = 'table_deltas'::regclass AND NOT granted`))
  await make(1)
  await runAt(rig.url, `SET lock_timeout = '1s'`, 'UPDATE blocks SET producer = producer')
  await mover.query('COMMIT')
  await making
  expect(await rig.value(`SELECT count(*)::integer FROM internal.partitions WHERE first_block > 100`)).toBe(2)
})

test('the shards of whole tables get statistics', async (context) => {
  const rig = await devRig(context, { blocks: 10, env })
  await rig.index({ to: 10 })
  await rig.query(`INSERT INTO transactions SELECT 'l1', n::text, 1 + n % 10 FROM generate_series(1, 10000) n`)
  await rig.query('ANALYZE partitions.transactions_l1__1')
  await analyzeGrownTables(rig.database, context.signal)
  const analyzed = `SELECT DISTINCT tablename FROM pg_stats WHERE inherited`
  expect((await askWorkers(rig, analyzed)).map(({ tablename }) => tablename)).toEqual(
    Array(4).fill(expect.stringMatching(/^transactions_\d+$/)),
  )
})

test('retention waits for a reader of an older snapshot, and gets its turn among steady readers', async (context) => {
  const rig = await devRig(context, { blocks: 55, env })
  const { database } = rig
  await rig.index({ to: 55 })
  let [pruning, isPruned] = [undefined, false]
  await readSnapshot(database, async (reader) => {
    await reader.rows(sql`SELECT`)
    await raiseRetainedFloor(database, 'l1', 20)
    pruning = dropPrunedPartitions(database, 'l1', context.signal).finally(() => {
      isPruned = true
    })
    await until(() =>
      rig.value(
        `SELECT true FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid() AND query ~ 'virtualtransaction = ANY'`,
      ),
    )
    expect(await countBlocks(reader)).toBe(55)
    // Each takes longer than the first try waits, and one begins before another ends.
    const read = async (seconds) => {
      while (!isPruned) {
        await readSnapshot(database, async (session) => {
          const count = await countBlocks(session)
          await session.rows(sql`SELECT pg_sleep(${seconds})`)
          expect(await countBlocks(session)).toBe(count)
        })
      }
    }
    pruning = Promise.all([pruning, read(0.9), read(1.3)])
  })
  expect((await pruning)[0]).toEqual([{ first: 1, last: 20 }])
  expect(await countBlocks(database)).toBe(35)
  expect(await askWorkers(rig, `SELECT FROM pg_class WHERE relname ~ '_l1__1(_|$)'`)).toEqual([])
})

test('two chains share the index that both ask for, and one is removed while the other goes on', async (context) => {
  const rig = await devRig(context, { blocks: 15, env })
  const { database } = rig
  const mapping = (chain, indexes) =>
    JSON.stringify({ chain, contract: 'eosio.token', actions: [{ action: 'transfer', indexes }] })
  await rig.apply({
    'mappings/gone.yml': manifestFor(['eosio.token'], { app: 'own', chain: 'gone' }),
    'mappings/a.yml': mapping('l1', ['quantity.amount']),
    'mappings/b.yml': mapping('gone', ['quantity.amount', 'memo']),
  })
  await rig.index({ to: 15 })
  await rig.index({ to: 15 }, { CHAIN_NAME: 'gone' })
  await rig.start({ CHAIN_NAME: 'gone' }, (chain, signal) => syncTypedIndexes(chain, new Set(), signal)).result
  const running = rig.start()
  const built = async (chain) =>
    (await listDeclaredIndexes(database, { table: 'actions', chain })).filter(({ isBuilt }) => isBuilt).length
  await expect.poll(async () => [await built('l1'), await built('gone')], SOON).toEqual([1, 2])
  const onShards = (text) =>
    askWorkers(rig, `SELECT FROM pg_indexes WHERE tablename ~ '^actions_l1__1_' AND indexdef ~ '${text}'`)
  expect(await onShards('as_amount')).toHaveLength(4)
  expect(await onShards('memo')).toHaveLength(4)

  const { partitions, otherTables } = await readContents(database, 'gone')
  expect(otherTables).toEqual([])
  expect(partitions.bytes).toBe(await bytesOnWorkers(rig, 'pg_total_relation_size', '_gone__\\d+_\\d+$'))
  const removal = new ChainRemoval(database, 'gone')
  await removal.begin()
  rig.chain.extend(10)
  await removal.finish(context.signal)
  await rig.matchesModel()
  expect(await askWorkers(rig, `SELECT FROM pg_class WHERE relname ~ '_gone_'`)).toEqual([])
  expect(await readSnapshot(database, countBlocks)).toBe(25)
  expect([await onShards('as_amount'), await onShards('memo')].map(({ length }) => length)).toEqual([4, 0])
  await expect.poll(() => running.problems.list(), SOON).toEqual([])
})

test('a later migration reaches the workers', async () => {
  const created = await testDatabase()
  await created.database.transaction((transaction) =>
    runScript(
      transaction,
      `ALTER TABLE internal.actions ADD COLUMN later integer;
      COMMENT ON COLUMN internal.actions.later IS 'new; and empty';
      CREATE INDEX actions_by_later ON ONLY internal.actions (later);
      CREATE TABLE internal.later (n integer);
      CREATE FUNCTION internal.twice(n integer) RETURNS integer LANGUAGE sql IMMUTABLE BEGIN ATOMIC SELECT 2 * n; END;
      CREATE OR REPLACE FUNCTION internal.facts_of(of_chain text) RETURNS jsonb LANGUAGE plpgsql STABLE
      AS $$ BEGIN RETURN internal.twice(2)::text::jsonb; END $$;`,
    ),
  )
  const onShards = `SELECT * FROM internal.on_shards('later integer, facts jsonb',
    'SELECT max(later), internal.facts_of(null) FROM shard_stored_actions') AS (later integer, facts jsonb)`
  expect(await created.query(onShards)).toEqual(Array(4).fill({ later: null, facts: 4 }))
})
