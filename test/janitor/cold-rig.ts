import pg from 'pg'
import { PostgresServer } from '../../src/postgres/embedded/postgres-server.js'
import { Database } from '../../src/store/database.js'
import { scratchFolder } from '../support/cli.js'
import { devRig } from '../support/rig.js'

export const COLD = `
  SELECT DISTINCT substring(coalesce(indrelid, oid)::regclass::text FROM '__(\\d+)')::int AS first,
    reltablespace <> 0 AS cold
  FROM pg_class LEFT JOIN pg_index ON indexrelid = oid
  WHERE relnamespace = 'partitions'::regnamespace AND relkind IN ('r', 'i') ORDER BY 1`

export const coldUpTo = (last) => [1, 21, 41, 61, 81].map((first) => ({ first, cold: first <= last }))

/** A rig on a Postgres of its own, which has the tablespace `cold`. The first command migrates it. */
export async function coldRig(context) {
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
  const rig = await devRig(context, {
    blocks: 75,
    env: { PG_DATABASE_URL: server.url, PARTITION_SIZE: '20', COLD_TABLESPACE: 'cold' },
  })
  const database = new Database({ url: server.url })
  context.onTestFinished(() => database.close())
  return { ...rig, query, database }
}
