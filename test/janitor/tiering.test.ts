import pg from 'pg'
import { expect, test } from 'vitest'
import { PostgresServer } from '../../src/postgres/embedded/postgres-server.js'
import { scratchFolder } from '../support/cli.js'
import { devRig } from '../support/rig.js'

const COLD = `SELECT DISTINCT substring(relname FROM '__(\\d+)')::int AS first, reltablespace <> 0 AS cold FROM pg_class
  WHERE relnamespace = 'partitions'::regnamespace AND relkind IN ('r', 'i') ORDER BY 1`

test('old partitions and their indexes move to the cold tablespace, by blocks or by days', async (context) => {
  const server = new PostgresServer(scratchFolder(), {
    fsync: 'off',
    shared_buffers: '32MB',
    allow_in_place_tablespaces: 'on',
  })
  await server.start()
  context.onTestFinished(() => server.stop())
  const client = new pg.Client(server.url)
  await client.connect()
  context.onTestFinished(() => client.end())
  const query = async (text) => (await client.query(text)).rows
  await query(`CREATE TABLESPACE cold LOCATION ''`)
  const { chain, must, index } = await devRig(context, {
    blocks: 75,
    env: { PG_DATABASE_URL: server.url, PARTITION_SIZE: '20', COLD_TABLESPACE: 'cold' },
  })
  const coldUpTo = (last) => [1, 21, 41, 61, 81].map((first) => ({ first, cold: first <= last }))
  await must('index --to 75', { COLD_AFTER_BLOCKS: '50' })
  expect(await query(COLD)).toEqual(coldUpTo(20))
  await query(`UPDATE blocks SET "timestamp" = now() - interval '1 day' * CASE WHEN block_num < 60 THEN 8 ELSE 6 END`)
  await index({ to: 75 }, { COLD_AFTER_DAYS: '7' })
  expect(await query(COLD)).toEqual(coldUpTo(40))
  expect(await chain.check(query)).toBe(chain.head.id)
})
