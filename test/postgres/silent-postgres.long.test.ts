import { describe, expect, test } from 'vitest'
import { addKey } from '../../src/store/catalog/api-keys.js'
import { writeFiles } from '../support/cli.js'
import { codeOf, post, socketClient, watch } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { faultyProxy } from '../support/network.js'
import { lacksProgram } from '../support/outside.js'
import { testDatabase } from '../support/postgres/databases.js'
import { behindPgBouncer } from '../support/postgres/pgbouncer.js'
import { devRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

const TIP = '{ sync_status { last_block } }'
const PLUGIN = `export const setup = (db) => db.schema.createTable('seen').ifNotExists().addColumn('n', 'integer').execute()
export const onBlock = ({ block_num }, db) => db.insertInto('seen').values({ n: block_num }).execute()`

describe.for(['directly', 'through PgBouncer'])('connected %s', (way) => {
  test.skipIf(way !== 'directly' && lacksProgram('pgbouncer'))(
    'every role recovers from connections that go silent, wherever a commit stands, and the process can stop',
    async (context) => {
      const { url, cwd, chain, cli, value, matchesModel } = await devRig(context)
      const proxy = await faultyProxy(way === 'directly' ? url : await behindPgBouncer(context, url))
      context.onTestFinished(proxy.close)
      writeFiles(cwd, { 'plugin.mjs': PLUGIN })
      const server = cli('start', {
        PG_DATABASE_URL: proxy.url,
        PLUGINS: './plugin.mjs',
        LEASE_TIMEOUT_MS: '2000',
        STATEMENT_TIMEOUT_MS: '5000',
      })
      const origin = await server.url
      const seen = watch(socketClient(origin), `subscription ${TIP}`)
      const catchesUp = async () => {
        await matchesModel()
        await until(() => seen.last()?.sync_status[0]?.last_block === chain.head.num)
        await until(async () => (await post(origin, { query: TIP })).data?.sync_status[0].last_block === chain.head.num)
        await until(async () => (await value('SELECT max(n) FROM seen').catch(() => 0)) === chain.head.num)
      }
      await catchesUp()
      for (const step of ['FROM STDIN', 'for no key update', 'insert into "seen"']) {
        proxy.faults.silenceAt = step
        chain.extend(2)
        await until(() => !proxy.faults.silenceAt)
        await catchesUp()
      }
      expect(await value('SELECT count(*) - count(DISTINCT n) FROM seen'), 'blocks given twice').toBe('0')
      proxy.silence()
      expect(await server.stop()).toMatchObject({ code: 0 })
    },
  )
})

test('/healthz fails for an indexer that hangs, also once its lease has run out', async (context) => {
  const { chain, cli, database, value, reaches } = await devRig(context)
  const origin = await cli('start --only indexer', { LEASE_TIMEOUT_MS: '1000', WEDGED_AFTER_MS: '500' }).url
  const status = async () => (await fetch(`${origin}/healthz`)).status
  await reaches(chain.head.num)
  const blocker = await database.pool.connect()
  try {
    await blocker.query('BEGIN; LOCK internal.leases, public.blocks IN SHARE MODE')
    await until(() => value(`SELECT renewed_at + timeout < now() FROM internal.leases WHERE task = 'head'`))
    chain.extend(2)
    await until(async () => (await status()) === 503)
  } finally {
    blocker.release(true)
  }
  await reaches(chain.head.num)
  await until(async () => (await status()) === 200)
})

test('the look-up of a key takes no longer than a query may', async () => {
  const { url, database } = await testDatabase()
  await addKey(database, 'shop', 'known', {})
  const { origin } = await startApiOn(url, { ADMIN_SECRET: 'secret', STATEMENT_TIMEOUT_MS: '300' })
  const blocker = await database.pool.connect()
  await blocker.query('BEGIN; LOCK public.api_users')
  const answer = post(origin, { query: TIP }, { 'x-chaingraph-api-key': 'new' })
  expect(codeOf(await answer.finally(() => blocker.release(true)))).toBe('unavailable')
})
