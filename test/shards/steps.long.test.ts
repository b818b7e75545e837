import { sql } from 'kysely'
import { describe, expect, test } from 'vitest'
import { ReadPool } from '../../src/postgres/read-pool.js'
import { readBlockIds } from '../../src/store/feed/bounds.js'
import { tryLease } from '../../src/store/progress/leases.js'
import { writeLocked } from '../../src/store/progress/progress.js'
import { discardUnstored } from '../../src/store/shards/head-steps.js'
import { streamSocket } from '../hyperion/stream/clients.js'
import { ask, codeOf, post } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { keptLog } from '../support/log.js'
import { flawedShip } from '../support/node/flawed-node.js'
import { wholeStateIn } from '../support/node/late-node.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { imitateShards } from '../support/postgres/shards.js'
import { devRig, replayRig } from '../support/rig.js'
import { SOON, until } from '../support/waiting.js'
import { picturesOfForks, Readers } from './torn-reads.js'

/** One shard's part of each commit stays unseen, as that of a worker that died in COMMIT does. */
const HOLD_BACK_A_SHARD = `
  CREATE FUNCTION hold_back() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
  CREATE TRIGGER hold_back BEFORE UPDATE ON internal.shard_marks FOR EACH ROW WHEN (NEW.block_num = 2)
  EXECUTE FUNCTION hold_back()`
const RECOVER = `
  DROP FUNCTION IF EXISTS hold_back CASCADE;
  UPDATE internal.shard_marks SET (commits, revision, unstored_to) =
    (SELECT commits, revision, unstored_to FROM internal.shard_marks WHERE block_num = 1)`
const PAUSE_THE_SECOND_STEP = `
  CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql
  AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
  CREATE TRIGGER pause AFTER UPDATE ON internal.history_marks FOR EACH ROW WHEN (NEW.unstored_to > OLD.unstored_to)
  EXECUTE FUNCTION pause()`
const SESSIONS = 'SELECT true FROM pg_stat_activity WHERE datname = current_database()'
const IS_PAUSED = `${SESSIONS}
  AND pid IN (SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND (classid, objid) = (0, 1) AND NOT granted)`
const COUNTS = '{ sync_status { last_block } blocks_aggregate { aggregate { count max { block_num } } } }'

async function shardedRig(context, options = {}) {
  const rig = await devRig(context, { blocks: 20, ...options })
  await imitateShards(rig.database)
  return { ...rig, ...(await startApiOn(rig.url, {}, context.onTestFinished)) }
}

const failsFor = (running, cause) => until(() => running.problems.list().some((one) => one.cause.includes(cause)))

describe.concurrent('on imitated shards', () => {
  test('the tip waits for every shard, and what lies above it is neither seen nor kept', async (context) => {
    const { chain, origin, database, query, value, start, matchesModel } = await shardedRig(context)
    const running = start()
    await matchesModel()
    await query(HOLD_BACK_A_SHARD)
    const dropped = chain.extend(1).head.id
    await failsFor(running, '1 of 3 shards lack the last commit')
    expect(await value('SELECT block_id FROM blocks WHERE block_num = 21')).toBe(dropped)
    expect(await value('SELECT last_block FROM sync_status')).toBe(20)
    expect(await value('SELECT max(block_num) FROM table_rows')).toBeLessThanOrEqual(20)
    await running.stop()
    await query(RECOVER)
    expect(await ask(origin, COUNTS)).toEqual({
      sync_status: [{ last_block: 20 }],
      blocks_aggregate: { aggregate: { count: 20, max: { block_num: 20 } } },
    })

    const finalBlocks = () => value('SELECT count(*)::integer FROM blocks WHERE irreversible')
    const irreversible = await value('SELECT irreversible_block FROM sync_status')
    expect(await finalBlocks()).toBe(irreversible + 1)
    const whitelistVersion = await value('SELECT whitelist_version FROM internal.progress')
    const discard = (lease) => discardUnstored({ database, chain: 'l1', lease, whitelistVersion, entries: [] })
    await tryLease(database, { chain: 'l1', task: 'head' }, discard, context.signal)
    expect([await value('SELECT max(block_num) FROM blocks'), await finalBlocks()]).toEqual([20, irreversible])

    await query(HOLD_BACK_A_SHARD)
    const again = start()
    await failsFor(again, 'lack the last commit')
    await again.stop()
    await query(RECOVER)
    chain.fork(1)
    start()
    await matchesModel()
    expect(await query('SELECT FROM blocks WHERE block_id = $1', [dropped])).toEqual([])
  })

  test('a backfill leaves its gap open until every shard has it, and history fails meanwhile', async (context) => {
    const { origin, query, value, start, index, gaps, matchesModel } = await shardedRig(context)
    await index({ to: 20 }, { INDEX_FROM_BLOCK: '15' })
    await query(HOLD_BACK_A_SHARD)
    await failsFor(start(), 'shards lack the last commit')
    const written = await value('SELECT max(block_num) FROM blocks WHERE block_num < 15')
    expect(await gaps()).toContainEqual({
      first_block: 1,
      last_block: written,
      reason: 'missing',
      contract: 'guestbook',
    })
    expect(codeOf(await post(origin, { query: COUNTS }))).toBe('unavailable')
    expect((await ask(origin, '{ table_rows { scope } }')).table_rows).not.toEqual([])
    await query(RECOVER)
    await matchesModel()
  })

  test("so does that of a node's whole state", async (context) => {
    const { node, chain, query, value, start, index, gaps, matchesModel } = await shardedRig(context)
    await index({ to: 20 }, { INDEX_FROM_BLOCK: '15', RPC_URL: '' })
    await query(HOLD_BACK_A_SHARD)
    const ship = await flawedShip(context, node.shipUrl, wholeStateIn(chain, 5, { restored: true }))
    const running = start({ SHIP_WS_URL: ship.url, INDEX_FROM_BLOCK: '5', RPC_URL: '' })
    await failsFor(running, 'shards lack the last commit')
    expect(await value('SELECT snapshots::text FROM internal.progress')).toBe('{[5,6)}')
    expect(await gaps()).toContainEqual({ first_block: 5, last_block: 5, reason: 'missing', contract: 'guestbook' })
    expect(await value('SELECT bool_and(stamp = 5) FROM internal.state_loads')).toBe(true)
    await running.stop()
    await query(RECOVER)
    start()
    await matchesModel()
  })

  test("blocks that are stored again between the head's steps become final too", async (context) => {
    const { chain, database, query, value, start, matchesModel } = await shardedRig(context)
    start()
    await matchesModel()
    let between: Promise<unknown> | undefined
    await query(PAUSE_THE_SECOND_STEP)
    await database.transaction(async (pause) => {
      await pause.rows(sql`SELECT pg_advisory_xact_lock(1)`)
      chain.extend(1)
      await until(() => value(IS_PAUSED))
      between = writeLocked(database, 'l1', (transaction, { irreversible }) =>
        transaction.rows(sql`
          UPDATE public.blocks SET irreversible = false
          WHERE irreversible AND block_num > ${irreversible} RETURNING 1`),
      )
      await until(() => value(`${SESSIONS} AND application_name = $1 AND wait_event_type = 'Lock'`, [database.name]))
    })
    expect(await between).toHaveLength(1)
    await until(async () => (await value('SELECT last_block FROM sync_status')) === 21)
    expect(
      await query('SELECT block_num FROM blocks, sync_status WHERE irreversible <> (block_num <= irreversible_block)'),
    ).toEqual([])
  })

  test('the use of the schema internal gives a role no past state', async (context) => {
    const { index, database } = await shardedRig(context)
    await index({ to: 20 })
    const role = `reader_of_shards_${process.pid}`
    const client = await database.pool.connect()
    const read = async (relation, select) => {
      await client.query(`ROLLBACK; BEGIN; CREATE ROLE ${role}; GRANT USAGE ON SCHEMA internal TO ${role};
        GRANT SELECT ON ${relation} TO ${role}; SET LOCAL ROLE ${role}`)
      return (await client.query(`SELECT FROM ${select}`)).rows
    }
    try {
      const args = `'l1', 'eosio.token', 'accounts', 10`
      expect(await read('table_rows', `table_rows_at(${args})`)).not.toEqual([])
      const { rows } = await client.query(
        `SELECT pronamespace::regnamespace AS schema FROM pg_proc WHERE proname = 'sharded_rows_at'`,
      )
      const ways = [`table_rows_at(${args})`, `${rows[0].schema}.sharded_rows_at(${args}, false)`]
      for (const way of [...ways, 'internal.row_versions'])
        await expect(read('blocks', way), way).rejects.toThrow('permission denied')
    } finally {
      client.release(true)
    }
  })

  test('a reader that meets a shard at another commit runs again', async (context) => {
    const { url, query, index, chain } = await shardedRig(context)
    await index({ to: 20 })
    await query('UPDATE internal.shard_marks SET revision = revision + 1 WHERE block_num = 3')
    const pool = new ReadPool({ url, connections: 1, statementTimeoutMs: 60_000, log: keptLog().log })
    context.onTestFinished(() => pool.close())
    let tries = 0
    const ids = await pool.readCurrent(async (snapshot) => {
      tries++
      return readBlockIds(snapshot, 'l1', [7]).finally(() => tries === 2 && query(RECOVER))
    })
    expect(ids).toEqual([{ block_num: 7, block_id: chain.block(7).id }])
    expect(tries).toBe(3)
  })

  test('a shard that has lost a commit stops readers, and one that is ahead stops writers', async (context) => {
    const { chain, origin, query, index, start } = await shardedRig(context)
    await index({ to: 20 })
    await query('UPDATE internal.shard_marks SET commits = commits - 1 WHERE block_num = 3')
    expect(codeOf(await post(origin, { query: COUNTS }))).toBe('unavailable')
    await query('UPDATE internal.shard_marks SET commits = commits + 2 WHERE block_num = 3')
    chain.extend(1)
    await failsFor(start(), 'a shard has commits that the coordinator has lost')
  })

  test('last_whole_block refuses a shard at another commit, and a transaction with no snapshot', async (context) => {
    const { query, index, database } = await shardedRig(context)
    await index({ to: 20 })
    const inSnapshot = () =>
      database.pool.query(`SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT last_whole_block('l1') AS last`)
    expect((await inSnapshot())[1].rows).toEqual([{ last: 20 }])
    await expect(query(`SELECT last_whole_block('l1')`)).rejects.toThrow('needs a transaction that keeps its snapshot')
    await query('UPDATE internal.shard_marks SET revision = revision + 1 WHERE block_num = 3')
    await expect(inSnapshot()).rejects.toMatchObject({ code: '40001' })
  })

  test('processes that are running begin to commit in steps by themselves', async (context) => {
    const { chain, database, url, value, start, matchesModel } = await devRig(context, { blocks: 20 })
    const { origin } = await startApiOn(url, {}, context.onTestFinished)
    const running = start()
    await matchesModel()
    await ask(origin, COUNTS)
    await imitateShards(database)
    chain.extend(2).fork(1)
    await matchesModel()
    expect(await value('SELECT count(*) FROM internal.shard_marks')).toBe('3')
    await until(async () => (await ask(origin, COUNTS)).blocks_aggregate.aggregate.count === 22)
    expect(running.said('unsharded')).toEqual([])
  })

  test.skipIf(lacksRecordings())('API readers see whole blocks of one branch during forks', async (context) => {
    const options = { replay: { at: 60 }, env: { PARTITION_SIZE: '100' } }
    const pictures = await picturesOfForks(await replayRig(context, 'forks', options), context.onTestFinished)
    const rig = await replayRig(context, 'forks', options)
    await imitateShards(rig.database)
    const { origin } = await startApiOn(rig.url, {}, context.onTestFinished)
    rig.start()
    await rig.reaches(60)
    const readers = new Readers(origin, pictures, 1)
    context.onTestFinished(() => readers.stop())
    while (rig.node.head < 140) {
      rig.node.advance()
      await readers.read(1)
    }
    rig.node.advance(1000)
    expect(await rig.checkSettled()).toBe('')
    await readers.stop()
    expect(readers).toMatchObject({ torn: [] })
    expect(readers.failures).toEqual({})
    expect(readers.tips.size).toBeGreaterThan(10)
  })
})

test("Hyperion's fork_event names the new block, though the undo is committed before it", async (context) => {
  const { chain, database, origin, query, value, start, matchesModel } = await shardedRig(context)
  start()
  await matchesModel()
  const client = streamSocket(origin)
  await client.actions({ contract: 'eosio.token', action: 'transfer' })
  await query(PAUSE_THE_SECOND_STEP)
  await database.transaction(async (pause) => {
    await pause.rows(sql`SELECT pg_advisory_xact_lock(1)`)
    chain.fork(1)
    await until(() => value(IS_PAUSED))
    expect((await ask(origin, COUNTS)).sync_status).toEqual([{ last_block: 19 }])
  })
  const told = () => client.of('fork_event')
  await expect.poll(told, SOON).toHaveLength(1)
  expect(told()).toMatchObject([{ starting_block: 20, ending_block: 20, new_id: chain.head.id }])
})
