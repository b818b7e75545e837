// What a process makes of Citus's word on its workers. Plain Postgres stands in for the coordinator here, with tables
// and a function under Citus's names. test/citus/ does the same with real workers.
import pg from 'pg'
import { expect, test } from 'vitest'
import { post } from '../../support/clients.js'
import { metricLines, services } from '../../support/health.js'
import { startApiOn } from '../../support/in-process.js'
import { imitateShards } from '../../support/postgres/shards.js'
import { devRig } from '../../support/rig.js'
import { SOON } from '../../support/waiting.js'

const COORDINATOR = `
  CREATE SCHEMA shipgraph_conversion;
  CREATE TABLE pg_dist_node AS SELECT id AS nodeid, id AS groupid, 'db' || id AS nodename, 5432 AS nodeport,
    true AS isactive, 'primary' AS noderole, 'up' AS state FROM generate_series(0, 2) id;
  CREATE TABLE pg_dist_shard AS SELECT generate_series(1, 3) AS shardid, 'internal.shards'::regclass AS logicalrelid;
  CREATE TABLE pg_dist_placement (shardid, groupid) AS VALUES (1, 1), (2, 2), (3, 1);
  CREATE FUNCTION citus_check_connection_to_node(host text, port integer) RETURNS boolean LANGUAGE plpgsql AS $$
  DECLARE
    state text := (SELECT state FROM pg_dist_node WHERE nodename = host);
  BEGIN
    IF state = 'frozen' THEN PERFORM pg_sleep(60); END IF;
    IF state = 'down' THEN
      RAISE WARNING E'it failed with the following error: Connection refused\\n\\tIs the server running?';
    END IF;
    RETURN state = 'up';
  END $$`

test('a worker that is away is named, unless internals are hidden, and no read waits for a frozen one', async (context) => {
  const rig = await devRig(context, { blocks: 5 })
  if (!process.env.TEST_SHARDS) await imitateShards(rig.database)
  await rig.index({ to: 5 })
  const { origin } = await startApiOn(rig.url, { CACHE_MB: '0', STATEMENT_TIMEOUT_MS: '100000' })
  const hidden = await startApiOn(rig.url, { HIDE_INTERNALS: 'true' })
  const become = (state) => rig.query(`UPDATE pg_dist_node SET state = $1 WHERE nodename = 'db1'`, [state])
  const postgres = async (at = origin) => (await services(at)).Postgres
  const countBlocks = () => post(origin, { query: '{ blocks_aggregate { aggregate { count } } }' })
  expect(await postgres()).toEqual({ status: 'OK' })
  expect((await metricLines(origin)).filter((line) => line.includes('citus'))).toEqual([])

  await rig.query(COORDINATOR)
  await become('down')
  await expect.poll(postgres, SOON).toMatchObject({
    status: 'Error',
    error: 'reaching the workers: the worker db1:5432 is down: Connection refused',
    problems: [{ severity: 'Error' }, { severity: 'Warning', cause: 'the conversion is not finished' }],
  })
  expect(await metricLines(origin)).toEqual(
    expect.arrayContaining(['citus_worker_up{worker="db1:5432"} 0', 'citus_worker_shards{worker="db2:5432"} 1']),
  )
  expect(await rig.must('status')).toContain('worker db1:5432: 2 shards, size unknown, down')
  const shown = [await postgres(hidden.origin), await metricLines(hidden.origin)]
  expect(shown[0].cluster.workers[0]).toMatchObject({ name: 'worker 1', up: false, shards: 2 })
  expect(JSON.stringify(shown)).not.toMatch(/db1|refused/)

  await become('frozen')
  const blocker = new pg.Client(rig.url)
  await blocker.connect()
  context.onTestFinished(() => blocker.end())
  await blocker.query('BEGIN; LOCK internal.shards')
  expect((await countBlocks()).errors).toMatchObject([
    { message: expect.stringContaining('a worker'), extensions: { code: 'unavailable' } },
  ])
  expect(await post(origin, { query: '{ sync_status { last_block } }' })).toEqual({
    data: { sync_status: [{ last_block: 5 }] },
  })

  await become('up')
  await blocker.query('ROLLBACK')
  await expect.poll(countBlocks, SOON).toEqual({ data: { blocks_aggregate: { aggregate: { count: 5 } } } })
})
