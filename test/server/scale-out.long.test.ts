import pg from 'pg'
import { describe, expect, test } from 'vitest'
import { ask, post, socketClient, watch } from '../support/clients.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { lacksProgram } from '../support/outside.js'
import { replayRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'
import { workshop } from '../support/workshop.js'

const BIN = '/usr/lib/postgresql/15/bin'
const PORT = 12_000 + (process.pid % 2000) * 3
const TIP = '{ sync_status { last_block } }'
const at = (last_block) => ({ sync_status: [{ last_block }] })

async function ran(url, text) {
  const client = new pg.Client(url).on('error', () => {})
  return client
    .connect()
    .then(() => client.query(text))
    .then(
      () => true,
      () => false,
    )
    .finally(() => client.end())
}

describe.skipIf(lacksRecordings())('scaling out', () => {
  test.skipIf(lacksProgram(`${BIN}/pg_basebackup`))(
    'subscribers end right on Postgres 15, with a replica that pauses and then goes, and a primary that stops',
    async (context) => {
      const { run, serve } = workshop()
      const [primary, replica] = [PORT, PORT + 1].map((port) => `postgres://owner@127.0.0.1:${port}/postgres`)
      const startPostgres = (folder, port) =>
        serve(`${BIN}/postgres`, '-D', folder, '-p', port, '-k', '', '-h', '127.0.0.1', '-F')
      run(`${BIN}/initdb`, '-D', 'primary', '-U', 'owner', '-E', 'UTF8', '--no-sync')
      const stopPrimary = startPostgres('primary', PORT)
      await expect.poll(() => ran(primary, 'SELECT'), SOON).toBe(true)
      run(`${BIN}/pg_basebackup`, '-d', primary, '-D', 'replica', '-R', '-c', 'fast', '--no-sync')
      const stopReplica = startPostgres('replica', PORT + 1)
      await expect.poll(() => ran(replica, 'SELECT'), SOON).toBe(true)

      const { node, cli, passes } = await replayRig(context, 'tour', {
        replay: { at: 30 },
        migrated: false,
        env: { PG_DATABASE_URL: primary, PG_READ_URL: replica, JANITOR_INTERVAL_MS: '300' },
      })
      const origin = await cli('start').url
      const seen = watch(socketClient(origin), `subscription ${TIP}`)
      await expect.poll(seen.last, SOON).toEqual(at(30))
      await expect.poll(() => ask(origin, TIP), SOON).toEqual(at(30))
      const tables = 'CREATE TABLE app.kept AS SELECT 1 AS n; CREATE UNLOGGED TABLE app.unlogged AS SELECT 2 AS n'
      expect(await ran(primary, tables)).toBe(true)
      const rowsOf = (field) => async () => (await post(origin, { query: `{ rows: ${field} }` })).data?.rows
      await expect.poll(rowsOf('app_kept { n }'), SOON).toEqual([{ n: 1 }])
      await expect.poll(() => ran(replica, 'TABLE app.kept'), SOON).toBe(true)
      expect(await ran(replica, 'SELECT pg_wal_replay_pause()')).toBe(true)
      await ran(primary, 'ALTER TABLE app.kept ADD later integer DEFAULT 3')
      await expect.poll(rowsOf('app_kept { later }'), SOON).toEqual([{ later: 3 }])
      expect(await rowsOf('app_unlogged { n }')()).toEqual([{ n: 2 }])
      expect(await ran(replica, "SELECT FROM table_rows_at('l1', 'eosio.token', 'accounts', 20)")).toBe(true)
      node.advance(10)
      await expect.poll(seen.last, SOON).toEqual(at(40))
      expect((await ask(origin, TIP)).sync_status[0].last_block).toBeLessThan(40)
      await ran(replica, 'SELECT pg_wal_replay_resume()')
      await expect.poll(() => ask(origin, TIP), SOON).toEqual(at(40))
      await stopReplica()
      node.advance(10)
      await expect.poll(seen.last, SOON).toEqual(at(50))
      expect(await ask(origin, TIP)).toEqual(at(50))

      const statuses = () =>
        Promise.all(['/healthz', '/readyz'].map(async (path) => (await fetch(origin + path)).status))
      await stopPrimary()
      node.advance(100)
      expect(await statuses()).toEqual([200, 503])
      expect(await (await fetch(`${origin}/metrics`)).text()).toContain('postgres_up 0')
      startPostgres('primary', PORT)
      await expect.poll(statuses, SOON).toEqual([200, 200])
      await expect.poll(seen.last, SOON).toEqual(at(115))
      await passes()
    },
  )

  test.skipIf(lacksProgram('pgbouncer'))(
    'queries and subscriptions work through PgBouncer in transaction mode',
    async (context) => {
      const { url, node, cli, standsAt } = await replayRig(context, 'tour', { replay: { at: 30 } })
      const { port, username, password } = new URL(url)
      const settings = `[databases]\n* = host=127.0.0.1 port=${port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${PORT + 2}
unix_socket_dir =\npool_mode = transaction\nauth_type = trust\nauth_file = users.txt\n`
      workshop({ 'pooler.ini': settings, 'users.txt': `"${username}" "${password}"\n` }).serve(
        'pgbouncer',
        'pooler.ini',
      )
      cli('start --only indexer')
      await standsAt(30)
      const origin = await cli('start --only api', {
        PG_DATABASE_URL: Object.assign(new URL(url), { port: PORT + 2 }).href,
      }).url
      const seen = watch(socketClient(origin), `subscription ${TIP}`)
      await expect.poll(seen.last, SOON).toEqual(at(30))
      node.advance(5)
      await expect.poll(seen.last, SOON).toEqual(at(35))
      expect(await ask(origin, TIP)).toEqual(at(35))
    },
  )
})
