import { execFileSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { describe, expect, test } from 'vitest'
import { parse } from 'yaml'
import { runCli, scratchFolder } from '../../support/cli.js'
import { ask } from '../../support/clients.js'
import { services } from '../../support/health.js'
import { lacksRecordings } from '../../support/node/recordings.js'
import { lacksProgram } from '../../support/outside.js'
import { testDatabase } from '../../support/postgres/databases.js'
import { replayRig } from '../../support/rig.js'
import { SOON } from '../../support/waiting.js'

const NOWHERE = '127.0.0.1:1'
const statusOf = async (url) => (await fetch(url)).status
const textOf = async (url) => (await fetch(url)).text()
const monitoring = (file) => readFileSync(`docker/monitoring/${file}`, 'utf8')

describe.skipIf(lacksRecordings())('a running server', () => {
  test.skipIf(lacksProgram('promtool'))(
    'on its backups reports so everywhere, and shows no secret of a URL',
    async (context) => {
      const { url, node, cli, passes, query } = await replayRig(context, 'tour', {
        env: { JANITOR_INTERVAL_MS: '300' },
      })
      const keyed = (address) => address.replace('//', '//user:hunter2@')
      const env = {
        SHIP_WS_URL: keyed(`ws://${NOWHERE}/hunter2?key=hunter2`),
        SHIP_WS_URL_BACKUP: keyed(node.shipUrl),
        RPC_URL: keyed(`http://${NOWHERE}/hunter2?key=hunter2`),
        RPC_URL_BACKUP: keyed(node.rpcUrl),
        PG_DATABASE_URL: `${url}?sslpassword=hunter2`,
        PG_READ_URL: keyed(`postgres://${NOWHERE}/db`),
        NATS_URL: keyed(`nats://${NOWHERE}`),
        MAX_RETAINED_BLOCKS: '1000',
        PARTITION_SIZE: '1000',
        LOG_LEVEL: 'debug',
      }
      const server = cli('start', env)
      const origin = await server.url
      await passes()
      await expect
        .poll(() => services(origin), SOON)
        .toMatchObject({
          Postgres: { status: 'OK' },
          SHiP: { status: 'Warning', active_endpoint: node.shipUrl, error: expect.stringContaining(NOWHERE) },
          RPC: { status: 'Warning', active_endpoint: node.rpcUrl },
          Indexer: {
            status: 'OK',
            first_indexed_block: 1,
            last_indexed_block: 115,
            head_block_num: 115,
            missing_blocks: 0,
            // The first partition goes once the tip is in the third, at block 2001.
            pruning: {
              auto_pruning_enabled: true,
              max_retained_blocks: 1000,
              pruning_check_interval_sec: 0.3,
              next_prune_eta_sec: 943,
            },
          },
        })
      const { chains } = await ask(origin, '{ chains { rpc_endpoint } }')
      expect(chains).toEqual([{ rpc_endpoint: `http://${NOWHERE}` }])

      const metrics = await textOf(`${origin}/metrics`)
      execFileSync('promtool', ['check', 'metrics'], { input: metrics })
      expect(metrics.split('\n')).toEqual(
        expect.arrayContaining([
          'indexer_lag_blocks 0',
          'indexer_blocks_total 115',
          'indexer_on_backup{service="ship"} 1',
        ]),
      )
      const named = ['grafana/dashboards/shipgraph.json', 'alerts.yml'].flatMap((file) =>
        monitoring(file).match(/\b(indexer|http|graphql|postgres|process)_\w+/g),
      )
      expect(named.filter((name) => !new RegExp(`^${name}[{ ]`, 'm').test(metrics))).toEqual([])

      const documented = readFileSync('docs/reference/health.md', 'utf8').match(
        /(?<=`)(indexer|http|graphql|postgres|process)_\w+/g,
      )
      expect(documented.sort()).toEqual(metrics.match(/(?<=^# TYPE )\w+/gm).sort())

      const paths = ['/healthz', '/readyz', '/v2/health', '/console/status', '/v1/chain/get_info']
      const pages = await Promise.all(paths.map((path) => textOf(origin + path)))
      const commands = await Promise.all(
        ['health', 'config', 'status'].map((name) => cli(name, { ...env, PORT: new URL(origin).port }).exited),
      )
      expect(commands.map(({ code }) => code)).toEqual([0, 0, 0])
      const stored = await query('SELECT endpoints FROM internal.progress')
      await server.stop()
      const shown = JSON.stringify([metrics, pages, commands, stored, server.output()])
      expect(shown).not.toMatch(new RegExp(`hunter2|:${new URL(url).password}@`))
      for (const line of ['Postgres is up', 'SHiP is up', 'RPC is up']) expect(server.output()).toContain(line)
    },
  )

  test('is wedged while it cannot commit, and its API is not ready while the head runs away from it', async (context) => {
    const { database, node, cli, standsAt } = await replayRig(context, 'tour', {
      replay: { at: 30 },
      env: { MAX_LAG_BLOCKS: '5' },
    })
    const indexer = cli('start --only indexer', { WEDGED_AFTER_MS: '200' })
    const [worker, api] = await Promise.all([indexer.url, cli('start --only api').url])
    await standsAt(30)
    const statuses = () =>
      Promise.all([worker, api].flatMap((origin) => ['/healthz', '/readyz'].map((path) => statusOf(origin + path))))
    await expect.poll(statuses, SOON).toEqual([200, 200, 200, 200])

    const blocker = await database.pool.connect()
    await blocker.query('BEGIN; LOCK public.blocks IN SHARE MODE')
    node.advance(10)
    await expect
      .poll(statuses, SOON)
      .toEqual([503, 503, 200, 503])
      .finally(() => blocker.release(true))
    await expect.poll(statuses, SOON).toEqual([200, 200, 200, 200])

    await standsAt(40)
    await indexer.stop()
    node.advance(10)
    expect(await textOf(`${api}/readyz`)).toContain('the lag is 10 blocks')
    expect(await services(api)).toMatchObject({
      SHiP: { status: 'Error', active_endpoint: null },
      RPC: { status: 'OK' },
      Indexer: { status: 'Error', last_indexed_block: 40, head_block_num: 50 },
    })
    expect(await cli('health', { PORT: new URL(api).port }).exited).toMatchObject({
      code: 1,
      stdout: expect.stringContaining('Indexer: Error'),
    })
    node.close()
    await expect.poll(() => textOf(`${api}/readyz`), SOON).toMatch(/the lag is about \d+ blocks/)
  })
})

test('a password that is wrong or missing is not waited for', async () => {
  const { url } = await testDatabase({ migrated: false })
  for (const password of ['hunter2', '']) {
    const PG_DATABASE_URL = Object.assign(new URL(url), { password }).href
    const { code, stderr } = await runCli(['start', '--only', 'api'], { env: { PG_DATABASE_URL } })
    expect([code, stderr, stderr.includes('hunter2')]).toEqual([
      2,
      expect.stringContaining('check PG_DATABASE_URL'),
      false,
    ])
  }
})

test.skipIf(lacksProgram('promtool'))(
  "Prometheus takes its settings and the dashboard's queries, and each alert fires",
  () => {
    execFileSync('promtool', ['check', 'config', 'docker/monitoring/prometheus.yml'])
    execFileSync('promtool', ['test', 'rules', 'docker/monitoring/alerts.test.yml'])
    const fired = parse(monitoring('alerts.test.yml')).tests.flatMap((one) =>
      one.alert_rule_test.filter(({ exp_alerts }) => exp_alerts.length > 0),
    )
    expect(fired.map(({ alertname }) => alertname)).toEqual(
      parse(monitoring('alerts.yml')).groups[0].rules.map(({ alert }) => alert),
    )

    const targets = JSON.parse(monitoring('grafana/dashboards/shipgraph.json')).panels.flatMap((panel) => panel.targets)
    const rules = targets.map(({ expr }, index) => ({ record: `panel_${index}`, expr }))
    const cwd = scratchFolder({ 'rules.yml': JSON.stringify({ groups: [{ name: 'dashboard', rules }] }) })
    execFileSync('promtool', ['check', 'rules', 'rules.yml'], { cwd })
  },
)
