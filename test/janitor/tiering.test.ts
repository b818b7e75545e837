import pg from 'pg'
import { describe, expect, onTestFinished, test } from 'vitest'
import { PostgresServer } from '../../src/store/embedded/postgres-server.js'
import { scratchFolder } from '../support/cli.js'
import { setUp } from '../support/indexing.js'
import { lacksRecordings } from '../support/recordings.js'

describe.skipIf(lacksRecordings())('tiering', () => {
  test('old partitions and their indexes move to the cold tablespace', async () => {
    const server = new PostgresServer(scratchFolder(), {
      fsync: 'off',
      shared_buffers: '32MB',
      allow_in_place_tablespaces: 'on',
    })
    await server.start()
    onTestFinished(() => server.stop())
    const client = new pg.Client(server.url)
    await client.connect()
    onTestFinished(() => client.end())
    await client.query(`CREATE TABLESPACE cold LOCATION ''`)
    const { must, check } = await setUp('tour', {
      url: server.url,
      env: { PARTITION_SIZE: '50', COLD_TABLESPACE: 'cold', COLD_AFTER_BLOCKS: '20' },
    })
    await must('index --to 115')
    const { rows } = await client.query(`
      SELECT DISTINCT substring(relname FROM '__(\\d+)')::int AS first, reltablespace <> 0 AS cold FROM pg_class
      WHERE relnamespace = 'partitions'::regnamespace AND relkind IN ('r', 'i') ORDER BY 1`)
    expect(rows).toEqual([1, 51, 101, 151].map((first) => ({ first, cold: first === 1 })))
    expect(await check()).toBe('')
  })
})
