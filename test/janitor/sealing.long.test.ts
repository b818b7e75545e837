import { expect, test } from 'vitest'
import { declareIndex, dropDeclaredIndex } from '../../src/store/partitions/declared-indexes.js'
import { lacksProgram } from '../support/outside.js'
import { behindPgBouncer } from '../support/postgres/pgbouncer.js'
import { devRig } from '../support/rig.js'
import { SOON, until } from '../support/waiting.js'
import { COLD, coldRig, coldUpTo } from './cold-rig.js'

const env = { PARTITION_SIZE: '20', JANITOR_INTERVAL_MS: '50' }
const chain = { traffic: 40 }
const WAYS = lacksProgram('pgbouncer') ? ['directly'] : ['directly', 'through PgBouncer']
const SEALED = `SELECT coalesce(array_agg(first_block ORDER BY first_block), '{}') FROM internal.partitions
  WHERE sealed_at IS NOT NULL`
const INDEX_BYTES = `SELECT pg_indexes_size('partitions.actions_l1__1')::integer`
const TENDED = `SELECT FROM pg_stat_user_tables WHERE relname ~ '__1$' AND vacuum_count > 0 AND analyze_count > 0`
const UNFINISHED = `SELECT relname FROM pg_index JOIN pg_class ON oid = indexrelid
  WHERE NOT indisvalid OR (relnamespace = 'partitions'::regnamespace AND relkind = 'i' AND NOT relispartition)`
const IS_WAITING = `SELECT true FROM pg_stat_progress_create_index
  WHERE datname = current_database() AND current_locker_pid <> 0`

/** Keeps every CONCURRENTLY in the database from ending. It locks no table. */
async function oldTransaction({ database }, { onTestFinished }) {
  const client = await database.pool.connect()
  await client.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT')
  let isOpen = true
  const end = () => {
    if (isOpen) client.release(true)
    isOpen = false
  }
  onTestFinished(end)
  return end
}

test('partitions are sealed once they are final and complete, and again after a rewrite', async (context) => {
  const rig = await devRig(context, { blocks: 75, chain, env })
  const { index, value, query, start } = rig
  await index({ to: 75 })
  expect(await value(SEALED)).toEqual([])
  const loose = await value(INDEX_BYTES)
  // No worker takes blocks that another holds.
  await query(`DELETE FROM blocks WHERE block_num = 30;
    INSERT INTO internal.leases (chain, task, blocks, worker, timeout)
    VALUES ('l1', 'held', '{[30,31)}', current_setting('application_name'), '1 hour')`)

  const running = start()
  await expect.poll(() => value(SEALED), SOON).toEqual([1, 41])
  const tight = await value(INDEX_BYTES)
  expect(tight).toBeLessThan(loose)
  expect(await query(TENDED)).toHaveLength(5)
  await query(`DELETE FROM internal.leases WHERE task = 'held'`)
  await expect.poll(() => value(SEALED), SOON).toEqual([1, 21, 41])
  expect(await rig.must('status')).toMatch(/41 to 60: .*, sealed\n +61 to 80: [^,]*\n/)

  await running.stop()
  await index({ from: 1, to: 20, rewrite: true })
  expect(await value(INDEX_BYTES)).toBeGreaterThan(tight * 1.1)
  const again = start()
  await until(() => again.output().includes('sealed blocks 1 to 20'))
  expect(await value(INDEX_BYTES)).toBeLessThanOrEqual(tight * 1.1)
  expect(again.output()).not.toContain('sealed blocks 41')
  await rig.matchesModel()
})

test.for(WAYS)('a sealing holds nobody up, shows its wait, and goes on after a stop, %s', async (way, context) => {
  const rig = await devRig(context, { blocks: 35, chain, env })
  const { index, value, query, url } = rig
  const PG_DATABASE_URL = way === 'directly' ? url : await behindPgBouncer(context, url)
  const start = () => rig.start({ PG_DATABASE_URL, PG_LISTEN_URL: url })
  await index({ to: 35 })
  const endOld = await oldTransaction(rig, context)
  const running = start()
  await until(() => value(IS_WAITING))
  await expect
    .poll(() => running.problems.lasting(), SOON)
    .toMatchObject([{ task: 'finishing an index', cause: expect.stringContaining('an old transaction') }])
  await index({ from: 1, to: 20, rewrite: true })
  await rig.reaches(rig.chain.extend(2).head.num)
  // Without giving way, the sealing would keep this waiting until the old transaction ends.
  await query('ANALYZE blocks, transactions, internal.actions, internal.account_blocks, table_deltas')
  await until(() => value(IS_WAITING))
  await running.stop()
  expect(await query(UNFINISHED)).not.toEqual([])

  endOld()
  start()
  await expect.poll(() => value(SEALED), SOON).toEqual([1])
  expect(await query(UNFINISHED)).toEqual([])
  await rig.matchesModel()
})

test('a declared index is built beside retention, and leaves nothing if it is dropped', async (context) => {
  const rig = await devRig(context, { blocks: 75, env })
  const { index, value, query, start, database } = rig
  const parent = { table: 'actions' } as const
  const holders = (name) =>
    value(`SELECT array_agg(substring(indrelid::regclass::text FROM '__(\\d+)')::integer)
      FROM pg_partition_tree('${name}') JOIN pg_index ON indexrelid = relid WHERE isleaf`).then((firsts) =>
      (firsts ?? []).toSorted((a, b) => a - b),
    )
  await index({ to: 75 })
  await declareIndex(database, parent, 'unwanted', '(parent)')
  const endOld = await oldTransaction(rig, context)
  const first = start()
  await until(() => value(IS_WAITING))
  await dropDeclaredIndex(database, parent, 'unwanted')
  await first.stop()
  endOld()

  await declareIndex(database, parent, 'by_memo', `((data ->> 'memo')) WHERE action <> ' WHERE '`)
  await declareIndex(database, { ...parent, chain: 'l1' }, 'by_receiver', '(receiver)')
  expect(JSON.parse(await rig.must('status --json')).index_builds).toEqual([
    { index: 'by_memo', partitions_left: 5 },
    { index: 'by_receiver', partitions_left: 5 },
  ])
  await index({ to: rig.chain.extend(20).head.num })
  const second = start({ MAX_RETAINED_BLOCKS: '40' })
  await expect.poll(() => holders('internal.by_memo'), SOON).toEqual([41, 61, 81, 101])
  await expect.poll(() => holders('partitions.by_receiver'), SOON).toEqual([41, 61, 81, 101])
  await expect.poll(() => value(SEALED), SOON).toEqual([41, 61])
  expect(await query(UNFINISHED)).toEqual([])
  await expect.poll(() => second.problems.list(), SOON).toEqual([])
})

test('indexes are built and sealed in the tablespace of their partition, also while it is moved', async (context) => {
  const { chain, must, query, start, database } = await coldRig(context)
  const sealed = async () => Object.values((await query(SEALED))[0])[0]
  await must('index --to 75', { COLD_AFTER_BLOCKS: '50' })
  await query('CREATE INDEX by_parent ON ONLY internal.actions (parent)')
  const withoutMoves = start({ ...env, COLD_TABLESPACE: '' })
  await expect.poll(sealed, SOON).toEqual([1, 21, 41])
  await withoutMoves.stop()
  expect(await query(UNFINISHED)).toEqual([])
  expect(await query(COLD)).toEqual(coldUpTo(20))

  await query(`CREATE INDEX by_receiver ON ONLY internal.actions (receiver);
    UPDATE internal.partitions SET sealed_at = NULL`)
  const { problems } = start({ ...env, COLD_AFTER_BLOCKS: '10' })
  await expect.poll(sealed, SOON).toEqual([1, 21, 41])
  await expect.poll(() => query(UNFINISHED), SOON).toEqual([])
  await expect.poll(() => query(COLD), SOON).toEqual(coldUpTo(60))
  await expect.poll(() => problems.list(), SOON).toEqual([])
  expect(await chain.check(database)).toBe(chain.head.id)
})

test('a build that runs out of room takes its file away, rests, and is shown as a problem', async (context) => {
  const { index, value, query, start, database } = await devRig(context, { blocks: 10 })
  await index({ to: 10 })
  await query(`CREATE SEQUENCE tries; CREATE FUNCTION too_large(bigint) RETURNS bigint IMMUTABLE LANGUAGE plpgsql
    AS $$ BEGIN PERFORM nextval('public.tries'); RAISE disk_full; END $$`)
  await declareIndex(database, { table: 'actions' }, 'large', '(too_large(parent))')
  const { problems } = start()
  await expect
    .poll(() => problems.lasting(), SOON)
    .toMatchObject([{ task: 'building the indexes of partitions', cause: 'disk_full' }])
  expect(await value('SELECT last_value::integer FROM tries')).toBe(1)
  expect(
    await query(`SELECT FROM pg_index WHERE indrelid = 'partitions.actions_l1__1'::regclass AND NOT indisvalid`),
  ).toEqual([])
})

test('whole tables get statistics, which autovacuum gives only to partitions', async (context) => {
  const { index, value, query, start } = await devRig(context, { blocks: 10, env: { JANITOR_INTERVAL_MS: '50' } })
  await index({ to: 10 })
  await query(`INSERT INTO transactions SELECT 'l1', n::text, 5 FROM generate_series(1, 10000) n;
    ANALYZE partitions.transactions_l1__1`)
  start()
  await until(() => value(`SELECT true FROM pg_stats WHERE tablename = 'transactions' AND inherited`))
})
