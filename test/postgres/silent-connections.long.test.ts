import { sql } from 'kysely'
import { pino } from 'pino'
import { describe, expect, test } from 'vitest'
import { ReadPool } from '../../src/postgres/read-pool.js'
import { Database } from '../../src/store/database.js'
import { faultyProxy } from '../support/network.js'
import { lacksProgram } from '../support/outside.js'
import { testDatabase } from '../support/postgres/databases.js'
import { behindPgBouncer } from '../support/postgres/pgbouncer.js'
import { until } from '../support/waiting.js'

const COPY_HEADER = Buffer.concat([Buffer.from('PGCOPY\n\xff\r\n\0', 'latin1'), Buffer.alloc(8)])
const COPY_ROW = Buffer.from([0, 1, 0, 0, 0, 4, 0, 0, 0, 1])

describe.for(['directly', 'through PgBouncer'])('connected %s', (way) => {
  const it = test.skipIf(way !== 'directly' && lacksProgram('pgbouncer')).concurrent

  async function setUp(context) {
    const { url, query, database: direct } = await testDatabase({ migrated: false }, context.onTestFinished)
    await query('CREATE TABLE t (n integer PRIMARY KEY)')
    const proxy = await faultyProxy(way === 'directly' ? url : await behindPgBouncer(context, url))
    const database = new Database({ url: proxy.url, patienceMs: 5000 })
    context.onTestFinished(() => Promise.all([database.close(), proxy.close()]))
    return { query, direct, proxy, database, run: (text) => database.rows(sql.raw(text)) }
  }

  it('one statement finds out a pool full of silent connections, and the next works', async (context) => {
    const { proxy, run } = await setUp(context)
    await Promise.all(Array.from({ length: 5 }, () => run('SELECT pg_sleep(0.1)')))
    proxy.silence()
    await expect(run('SELECT')).rejects.toThrow('went silent')
    expect(await run('SELECT 1 AS n')).toEqual([{ n: 1 }])
  })

  it('idle connections are found out before they are needed', async (context) => {
    const { proxy, database, run } = await setUp(context)
    await run('SELECT')
    proxy.silence()
    await until(() => database.pool.totalCount === 0)
    expect(await run('SELECT 1 AS n')).toEqual([{ n: 1 }])
  })

  const endings = {
    'in a statement': (transaction) => transaction.rows(sql`SELECT`),
    'before its commit': () => {},
    'while it is rolled back': () => Promise.reject(new Error('an earlier batch went silent')),
    'in a COPY': (transaction, proxy) => {
      proxy.faults.silenceAt = COPY_ROW
      // More than the proxy reads at once, so that Postgres is left waiting for the rest.
      return transaction.copy({ target: 't', chunks: [COPY_HEADER, Buffer.alloc(10 ** 6, COPY_ROW)] })
    },
  }
  it.for(Object.keys(endings))('a transaction that goes silent %s gives up its rows', async (ending, context) => {
    const { proxy, database, run } = await setUp(context)
    const failing = database.transaction(async (transaction) => {
      await transaction.rows(sql`INSERT INTO t VALUES (7)`)
      if (ending !== 'in a COPY') proxy.silence()
      await endings[ending](transaction, proxy)
    })
    await expect(failing).rejects.toThrow('went silent')
    expect(await run('INSERT INTO t VALUES (7) RETURNING n')).toEqual([{ n: 7 }])
  })

  it('a long statement, a wait for a lock and an index build are not cut short', async (context) => {
    const { direct, run } = await setUp(context)
    const blocker = await direct.pool.connect()
    await blocker.query('BEGIN; INSERT INTO t VALUES (1)')
    const waiting = Promise.all([
      run('INSERT INTO t VALUES (1) RETURNING n'),
      run('CREATE INDEX CONCURRENTLY ON t (n)'),
    ])
    await run('SELECT pg_sleep(7)').finally(() => blocker.release(true))
    expect(await waiting).toEqual([[{ n: 1 }], []])
  })

  it('a query fails at its time limit, long before the patience is over', async (context) => {
    const { proxy } = await setUp(context)
    const log = pino({ level: 'silent' })
    const pool = new ReadPool({ url: proxy.url, connections: 3, statementTimeoutMs: 2300, log })
    context.onTestFinished(() => pool.close())
    const read = () => pool.readCurrent((query) => query('SELECT 1 AS n FROM pg_sleep(0.05)'))
    await Promise.all([read(), read(), read()])
    await until(() => pool.primary.idleCount === pool.primary.totalCount)
    proxy.silence()
    await expect(read()).rejects.toThrow('Query read timeout')
    expect(await read()).toEqual([{ n: 1 }])
  })
})
