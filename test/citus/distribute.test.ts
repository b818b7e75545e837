import { describe, expect, test, vi } from 'vitest'
import { migrate } from '../../src/postgres/migrations.js'
import { listDeclaredIndexes } from '../../src/store/partitions/declared-indexes.js'
import { lacksRelease, startRelease } from '../release/released.js'
import { runCli } from '../support/cli.js'
import { ask } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { lacksProgram } from '../support/outside.js'
import { distribute, joinCluster, onWorkers, runAt } from '../support/postgres/citus.js'
import { behindPgBouncer } from '../support/postgres/pgbouncer.js'
import { devRig, replayRig } from '../support/rig.js'
import { SOON, until } from '../support/waiting.js'
import { proxiedWorker } from './proxied-worker.js'

const OBJECTS = `SELECT oid::regclass::text FROM pg_class WHERE oid >= 16384 AND relkind <> 't' AND relname !~ '^pg_toast'
  UNION ALL SELECT nspname FROM pg_namespace WHERE nspname !~ '^pg_' UNION ALL SELECT tgname FROM pg_trigger ORDER BY 1`
const BYTES_HERE = `SELECT sum(pg_relation_size(oid))::integer FROM pg_class
  WHERE relkind = 'r' AND relname ~ '^(blocks|transactions|actions|account_blocks|table_deltas)_l1__'`
const COUNT = '{ actions_aggregate { aggregate { count } } }'

const countOfActions = async (origin) => (await ask(origin, COUNT)).actions_aggregate.aggregate.count

/** Runs the command's work until `isTime` says so. */
async function interrupt(database, isTime) {
  const stopping = new AbortController()
  const onProgress = (progress) => isTime(progress) && stopping.abort()
  await expect(distribute(database, { onProgress, signal: stopping.signal })).rejects.toThrow('aborted')
}

describe.skipIf(lacksRecordings())('shipgraph distribute on a recording', () => {
  test('converts a new database, which is then filled', async (context) => {
    const rig = await replayRig(context, 'tour', { migrated: false, env: { PARTITION_SIZE: '60' } })
    expect(await rig.must('distribute')).toContain('history is distributed, in 6 shards on 2 workers')
    await rig.must('index --to 115')
    expect(await rig.check()).toBe('')
    expect(await rig.value(BYTES_HERE)).toBe(0)
    for (const edit of ['DELETE FROM actions', 'UPDATE actions SET parent = 1', `INSERT INTO actions VALUES ('l1')`])
      await expect(rig.query(edit)).rejects.toThrow('actions cannot be edited by hand in a distributed database')
  })

  test('converts a full one, after a dry run that changes nothing, and then has nothing to do', async (context) => {
    const rig = await replayRig(context, 'tour', { distributed: false, env: { PARTITION_SIZE: '60' } })
    await rig.index({ from: 1, to: 115 })
    const before = await rig.query(OBJECTS)
    const tables = ['blocks', 'transactions', 'actions', 'table_deltas', 'internal.account_blocks']
    const rows = Number(await rig.value(`SELECT ${tables.map((table) => `(SELECT count(*) FROM ${table})`).join('+')}`))
    const plan = await rig.must('distribute --dry-run')
    expect(plan).toContain(`move about ${rows.toLocaleString('en-US')} rows in `)
    expect(plan).not.toContain('your views')
    expect(await rig.query(OBJECTS)).toEqual(before)

    await rig.must('distribute --shards 2')
    expect(await rig.check()).toBe('')
    expect(await rig.value(BYTES_HERE)).toBe(0)
    expect(await rig.query(`SELECT FROM pg_namespace WHERE nspname ~ 'shipgraph'`)).toEqual([])
    expect(await rig.must('distribute')).toMatch(
      /^history is already distributed, in 2 shards .* nothing is left to do/,
    )
    for (const flag of ['--shards 3', '--cancel']) expect((await rig.cli(`distribute ${flag}`).exited).code).toBe(2)
  })

  test.skipIf(lacksRelease())('converts what the release stored, halfway through forks', async (context) => {
    const options = { migrated: false, copyOf: 'template1', replay: { at: 30 }, env: { PARTITION_SIZE: '100' } }
    const rig = await replayRig(context, 'forks', options)
    const { node, cwd, env } = rig
    // The next block drops this branch.
    while (node.head < 136) node.advance()
    expect(await startRelease(['index', '--to', 136], { cwd, env }).exited).toMatchObject({ code: 0 })
    await migrate(rig.database)
    await joinCluster(rig.url)
    await rig.must('distribute --shards 4')
    const indexes = await listDeclaredIndexes(rig.database, { table: 'actions' })
    expect(indexes).toContainEqual({ name: 'actions_by_transaction_hash', isBuilt: true })
    expect(indexes.map(({ name }) => name)).not.toContain('actions_by_transaction')

    rig.start()
    node.play(1)
    expect(await rig.checkSettled()).toBe('')
    expect(await countOfActions((await startApiOn(rig.url)).origin)).toBe(expectedRows('forks', 'actions').length)
  })
})

test('an indexer and an API carry on through a conversion, while the chain forks and is pruned', async (context) => {
  const env = { PARTITION_SIZE: '20', MAX_RETAINED_BLOCKS: '40', JANITOR_INTERVAL_MS: '300' }
  const rig = await devRig(context, { distributed: false, blocks: 50, env })
  const mapping = { chain: 'l1', contract: 'eosio.token', actions: [{ action: 'transfer', indexes: ['from'] }] }
  await rig.apply({ 'mappings/token.yml': JSON.stringify(mapping) })
  const isIndexed = async () =>
    (await listDeclaredIndexes(rig.database, { table: 'actions', chain: 'l1' })).some(({ isBuilt }) => isBuilt)
  const running = rig.start()
  await rig.matchesModel()
  await until(isIndexed)
  const { origin } = await startApiOn(rig.url, { CACHE_MB: '0' })
  const tipIsHead = () =>
    until(async () => (await rig.value('SELECT tip_id FROM internal.progress')) === rig.chain.head.id)

  let [isConverting, isSwitching, reads] = [true, false, 0]
  const met = new Set()
  const reading = (async () => {
    for (; isConverting; reads++) {
      if (isSwitching && !met.has('dropping')) rig.chain.fork(reads % 4 === 0 ? 1 : 0)
      const { blocks, sync_status } = await ask(
        origin,
        '{ blocks(order_by: {block_num: desc}, limit: 1) { block_id } sync_status { last_block_id } }',
      )
      expect([blocks[0].block_id]).toEqual(sync_status.map(({ last_block_id }) => last_block_id))
    }
  })()
  const onProgress = async ({ stage }) => {
    if (met.has(stage)) return
    met.add(stage)
    rig.chain.fork(2)
    rig.chain.extend(15)
    await tipIsHead()
    if (stage !== 'swapping') return
    await until(async () => (await rig.value('SELECT min(block_num) FROM blocks')) > 20)
    isSwitching = true
  }
  const converting = distribute(rig.database, { onProgress }).finally(() => {
    isConverting = false
  })
  await Promise.all([converting, reading])
  expect([...met]).toEqual(expect.arrayContaining(['preparing', 'copying', 'checking', 'swapping', 'dropping']))
  expect(reads).toBeGreaterThan(5)

  rig.chain.fork(2)
  await rig.matchesModel()
  await until(isIndexed)
  expect(await countOfActions(origin)).toBe(Number(await rig.value('SELECT count(*) FROM actions')))
  expect(await rig.value(BYTES_HERE)).toBe(0)
  await vi.waitFor(() => expect(running.problems.list()).toEqual([]), SOON)
})

test('it goes on after an interruption at every stage, and after a kill', async (context) => {
  const rig = await devRig(context, { distributed: false, blocks: 30, env: { PARTITION_SIZE: '20' } })
  await rig.index({ to: 30 })
  for (const stage of ['preparing', 'copying', 'checking']) {
    await interrupt(rig.database, (progress) => progress.stage === stage)
    rig.chain.fork(2)
    await rig.index({ to: rig.chain.head.num })
  }
  expect((await rig.cli('distribute --shards 5').exited).stderr).toContain('history has 4 shards, not 5')

  // A reader in SQL keeps it from switching, and it is killed while it holds the other locks.
  const reader = await rig.database.pool.connect()
  await reader.query('BEGIN; SELECT FROM table_deltas')
  const first = rig.cli('distribute')
  await until(() => first.output().includes('switching'))
  expect(first.output()).toContain('go on from an earlier run')
  expect(await rig.cli('distribute').exited).toMatchObject({ code: 2, stderr: expect.stringContaining('is at work') })
  await until(() => rig.value(`SELECT true FROM pg_locks WHERE relation = 'table_deltas'::regclass AND NOT granted`))
  await first.stop('SIGKILL')
  reader.release(true)

  await interrupt(rig.database, ({ stage, done }) => stage === 'dropping' && done === 2)
  await rig.matchesModel()
  expect(await rig.must('distribute')).toContain('drop the old tables')
  expect(await rig.value(BYTES_HERE)).toBe(0)
  await rig.matchesModel()
})

test('--cancel leaves the database as it was, here and on the workers', async (context) => {
  const rig = await devRig(context, { distributed: false, blocks: 10 })
  await rig.index({ to: 10 })
  const before = await rig.query(OBJECTS)
  await interrupt(rig.database, ({ stage }) => stage === 'swapping')
  expect(await rig.must('distribute --cancel')).toContain('the conversion is cancelled')
  expect(await rig.query(OBJECTS)).toEqual(before)
  for (const worker of onWorkers(rig.url))
    expect(await runAt(worker, `SELECT FROM pg_namespace WHERE nspname ~ 'shipgraph'`)).toEqual([])
  await rig.matchesModel()
})

test('edits by hand during the copy are followed, and one that no trigger sees is found', async (context) => {
  const rig = await devRig(context, { distributed: false, blocks: 20 })
  await rig.index({ to: 20 })
  // More than one slice.
  await rig.query(`INSERT INTO transactions (chain, transaction_id, block_num)
    SELECT 'l1', n, 1 + n % 20 FROM generate_series(1, 60000) n`)
  await interrupt(rig.database, ({ stage }) => stage === 'checking')
  await rig.query(`UPDATE transactions SET block_num = 19, net_usage = 7 WHERE transaction_id = '1';
    TRUNCATE table_deltas; DELETE FROM partitions.blocks_l1__1 WHERE block_num = 5`)
  const digests = () =>
    Promise.all(
      ['blocks', 'transactions', 'table_deltas'].map((table) =>
        rig.query(`SELECT count(*), sum(hashtext(t::text)) FROM ${table} t`),
      ),
    )
  const before = await digests()
  await expect(distribute(rig.database)).rejects.toThrow('the copies of blocks_l1__1 do not have the rows')
  await distribute(rig.database)
  expect(await digests()).toEqual(before)
})

test('it outlasts a worker that dies in the commit of a copy, and in that of the switch', async (context) => {
  const rig = await devRig(context, { distributed: false, blocks: 10 })
  await rig.index({ to: 10 })
  const { dieInCommit, prepared } = await proxiedWorker(context, rig, 0)
  const deaths = new Map()
  const onProgress = async ({ stage, done }) => {
    if (['copying', 'swapping'].includes(stage) && !deaths.has(stage)) deaths.set(stage, dieInCommit())
    if (stage === 'dropping' && done === 0) expect(await prepared()).toBe(0)
  }
  await distribute(rig.database, { onProgress })
  expect(await Promise.all(deaths.values())).toHaveLength(2)
  rig.chain.fork(2)
  await rig.index({ to: rig.chain.head.num })
  await rig.matchesModel()

  // As a writer of the first release begins.
  const older = runAt(rig.url, 'BEGIN; SET LOCAL shipgraph.writer = on', 'UPDATE internal.progress SET tip = tip + 1')
  await expect(older).rejects.toThrow('upgrade this process')
})

test.skipIf(lacksProgram('pgbouncer'))('it converts through a transaction pooler', async (context) => {
  const rig = await devRig(context, { distributed: false, blocks: 10 })
  await rig.index({ to: 10 })
  const env = { PG_DATABASE_URL: await behindPgBouncer(context, rig.url) }
  expect(await runCli(['distribute', '--shards', '2'], { env })).toMatchObject({ code: 0 })
  expect(await rig.value(BYTES_HERE)).toBe(0)
  rig.chain.fork(2)
  await rig.index({ to: rig.chain.head.num }, env)
  await rig.matchesModel()
})

test('it does not switch to a worker that has lost a commit', async (context) => {
  const rig = await devRig(context, { distributed: false, blocks: 5 })
  await rig.index({ to: 5 })
  await interrupt(rig.database, ({ stage }) => stage === 'swapping')
  await runAt(
    rig.url,
    `UPDATE shipgraph_staged.shard_marks SET commits = commits - 1 WHERE block_num = 1`,
    'DELETE FROM shipgraph_staged.blocks WHERE block_num = 1',
  )
  await expect(distribute(rig.database)).rejects.toThrow('a server has lost commits')
  await rig.matchesModel()
})

test('it switches among writers that change much, and keep their locks for long', async (context) => {
  const rig = await devRig(context, { distributed: false, blocks: 5 })
  await rig.index({ to: 5 })
  await rig.query(`INSERT INTO transactions SELECT 'l1', 'made' || n, 1 FROM generate_series(1, 2100) n`)
  const change = 'UPDATE transactions SET net_usage = coalesce(net_usage, 0) + 1 WHERE transaction_id ~ $$^made$$'
  let [changes, slow] = [0, undefined]
  const onProgress = async ({ stage }) => {
    if (stage === 'copying' && (await rig.value('SELECT bool_and(is_filled) FROM shipgraph_conversion.leaves')))
      for (let time = 0; time < 5; time++, changes++) await rig.query(change)
    if (stage !== 'swapping') return
    slow = runAt(rig.url, 'BEGIN', 'LOCK ONLY blocks IN ROW EXCLUSIVE MODE', 'SELECT pg_sleep(4.5)')
    await until(() => rig.value(`SELECT true FROM pg_stat_activity WHERE query = 'SELECT pg_sleep(4.5)'`))
  }
  await distribute(rig.database, { onProgress })
  await slow
  expect(changes).toBeGreaterThan(10)
  expect(
    await rig.query(`SELECT DISTINCT net_usage::integer FROM transactions WHERE transaction_id ~ '^made'`),
  ).toEqual([{ net_usage: changes }])
})

test('run again, it takes a changed number of shards into use', async (context) => {
  const rig = await devRig(context, { blocks: 10 })
  await rig.index({ to: 10 })
  const actions = Number(await rig.value('SELECT count(*) FROM actions'))
  const { origin } = await startApiOn(rig.url, { CACHE_MB: '0' })
  for (const change of [
    `SELECT citus_split_shard_by_split_points(shardid, ARRAY['500000000'],
       (SELECT array_agg(nodeid) FROM (SELECT nodeid FROM pg_dist_node WHERE groupid > 0 LIMIT 2) workers), 'block_writes')
     FROM pg_dist_shard WHERE logicalrelid = 'blocks'::regclass AND shardminvalue = '0'`,
    `SELECT alter_distributed_table('blocks', shard_count => 3, cascade_to_colocated => true)`,
  ]) {
    await runAt(rig.url, change)
    await expect(countOfActions(origin)).rejects.toThrow()
    expect(await rig.must('distribute')).toMatch(/take the [35] shards/)
    expect(await countOfActions(origin)).toBe(actions)
  }
  await expect(rig.query('DELETE FROM actions')).rejects.toThrow('cannot be edited by hand')
  await rig.index({ to: rig.chain.extend(5).head.num })
  await rig.matchesModel()
})
