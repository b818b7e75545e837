import { execFileSync, execSync } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { Action, APIClient, FetchProvider, Serializer, SignedTransaction } from '@wharfkit/antelope'
import { chromium } from 'playwright-core'
import { describe, expect, onTestFinished, test } from 'vitest'
import { DevChain } from '../../src/devchain/dev-chain.js'
import { startDevNode } from '../../src/devchain/dev-node.js'
import { PostgresServer } from '../../src/store/embedded/postgres-server.js'
import { nodeEnv, runCli, scratchFolder, startCli } from '../support/cli.js'
import { SOON } from '../support/indexing.js'
import { lacksProgram } from '../support/outside.js'
import { testDatabase } from '../support/postgres.js'
import { ask, post, socketClient, watch } from '../support/served.js'

const onDatabase = async (env = {}) => ({ env: { PG_DATABASE_URL: (await testDatabase()).url, ...env } })
const hasTypes = (origin) =>
  expect
    .poll(async () => (await post(origin, { query: '{ rows_eosio_token__stat { scope } }' })).data, SOON)
    .toBeDefined()

/** A wharfkit transfer from alice to bob. */
async function pushTransfer(origin, memo, headers = {}) {
  const client = new APIClient({ provider: new FetchProvider(origin, { fetch, headers }) })
  const [info, { abi }] = await Promise.all([client.v1.chain.get_info(), client.v1.chain.get_abi('eosio.token')])
  const data = { from: 'alice', to: 'bob', quantity: '1.0000 EOS', memo }
  const action = Action.from(
    { account: 'eosio.token', name: 'transfer', authorization: [{ actor: 'alice', permission: 'active' }], data },
    abi,
  )
  return Serializer.objectify(
    await client.v1.chain.push_transaction(
      SignedTransaction.from({ ...info.getTransactionHeader(600), actions: [action] }),
    ),
  )
}

describe('with nothing installed', () => {
  test('dev serves moving data from an embedded Postgres, after Ctrl-C and after a kill too', async () => {
    const cwd = scratchFolder()
    const postgres = new PostgresServer(join(cwd, '.data'))
    onTestFinished(() => postgres.stop())
    let reached = 2
    for (const signal of ['SIGKILL', 'SIGINT', 'SIGTERM']) {
      const dev = startCli(['dev'], { cwd })
      const seen = watch(
        socketClient(await dev.url),
        'subscription { blocks(order_by: {block_num: desc}, limit: 1) { block_num } }',
      )
      await expect.poll(() => seen.last()?.blocks[0]?.block_num ?? 0, SOON).toBeGreaterThan(reached)
      reached = seen.last().blocks[0].block_num
      expect(dev.output()).toContain('simulated')
      const { code } = await dev.stop(signal)
      if (signal !== 'SIGKILL') expect([code, postgres.pid]).toEqual([0, undefined])
    }
  })

  test('init writes files that index as they are', async () => {
    const node = await startDevNode(new DevChain())
    onTestFinished(node.close)
    const [cwd, { url, query }] = [scratchFolder(), await testDatabase()]
    expect(await runCli(['init', 'eosio.token'], { cwd, env: nodeEnv(node) })).toMatchObject({ code: 0 })
    expect(await runCli(['index', '--from', 1, '--to', 2], { cwd, env: { PG_DATABASE_URL: url } })).toMatchObject({
      code: 0,
    })
    expect(await query('SELECT DISTINCT primary_key FROM table_rows')).toEqual([{ primary_key: 'EOS' }])
    expect(existsSync(join(cwd, 'compose.yml'))).toBe(true)
  })
})

describe('the dev chain', () => {
  test('a scenario loses a deposit to a fork; a mistake in one names its line', async () => {
    const options = await onDatabase()
    const dev = startCli(['dev', '--scenario', resolve('examples/scenarios/lost-deposit.txt')], options)
    const origin = await dev.url
    const balances = async () =>
      (await ask(origin, '{ table_rows(where: {scope: {_eq: "exchange"}}) { data } }')).table_rows
    await expect.poll(balances, SOON).toEqual([{ data: { balance: '2.50 GOLD' } }])
    const cwd = scratchFolder({ 'bad.txt': '# first\nKEY_CREATE - zed\nVOUCHER_MINT - GOLD 1' })
    expect(await runCli(['dev', '--scenario', 'bad.txt'], { cwd })).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('bad.txt:3'),
    })
  })

  test('a push that a fork drops is answered with the block in which it finally stands', async () => {
    const chain = new DevChain()
    const node = await startDevNode(chain)
    const origin = await startCli(['start', '--only', 'api'], await onDatabase(nodeEnv(node))).url
    let dropped = 0
    const producing = setInterval(() => {
      const drops = !dropped && chain.head.num > 2 && chain.head.transactions.length > 0
      if (drops) dropped = chain.head.num
      chain.fork(Number(drops))
    }, 100)
    onTestFinished(() => void [clearInterval(producing), node.close()])
    const { transaction_id, processed } = await pushTransfer(origin, '', { 'X-Eos-Push-Guarantee': 'irreversible' })
    expect(chain.block(processed.block_num).transactions).toMatchObject([{ id: transaction_id }])
    expect([dropped > 0, processed.block_num > dropped, processed.block_num <= chain.irreversible]).toEqual([
      true,
      true,
      true,
    ])
    expect((await fetch(`${origin}/v1/chain/../producer/pause`, { method: 'POST' })).status).toBe(404)
  })

  test.skipIf(lacksProgram('promtool'))('health, metrics, alerts and the dashboard', async () => {
    const origin = await startCli(['dev'], await onDatabase()).url
    await hasTypes(origin)
    await expect
      .poll(async () => (await runCli(['health'], { env: { PORT: new URL(origin).port } })).code, SOON)
      .toBe(0)
    const metrics = await (await fetch(`${origin}/metrics`)).text()
    execFileSync('promtool', ['check', 'metrics'], { input: metrics })
    execFileSync('promtool', ['test', 'rules', 'docker/monitoring/alerts.test.yml'])
    const used = ['grafana/dashboards/shipgraph.json', 'alerts.yml'].flatMap((file) =>
      readFileSync(`docker/monitoring/${file}`, 'utf8').match(/\b(indexer|http|graphql|postgres)_\w+/g),
    )
    expect(used.filter((name) => !metrics.includes(`\n${name}`))).toEqual([])
  })

  test.skipIf(lacksProgram('chromium'))(
    'the console and the example frontend move, and a memo stays text',
    async () => {
      const origin = await startCli(['dev'], await onDatabase()).url
      await hasTypes(origin)
      const browser = await chromium.launch({ executablePath: execSync('which chromium').toString().trim() })
      onTestFinished(() => browser.close())
      const page = await browser.newPage()
      const outside = []
      await page.route(
        (url) => url.protocol.startsWith('http') && url.origin !== origin,
        (route) => outside.push(route.request().url()) && route.abort(),
      )
      const changes = async (locator) => {
        await expect.poll(() => locator.innerText(), SOON).toMatch(/\d/)
        const before = await locator.innerText()
        await expect.poll(() => locator.innerText(), SOON).not.toBe(before)
      }
      await page.goto(`${origin}/console`)
      await changes(page.locator('#head'))
      await page.click('text=GraphQL')
      const graphiql = page.frameLocator('#graphql-view')
      await expect.poll(() => graphiql.locator('.graphiql-query-editor').innerText(), SOON).toContain('subscription')
      await graphiql.locator('.graphiql-execute-button').click()
      await expect.poll(() => graphiql.locator('.result-window').innerText(), SOON).toContain('block_num')
      await changes(graphiql.locator('.result-window'))

      await page.goto(`file://${resolve('examples/frontend/index.html')}?server=${origin}`)
      await changes(page.locator('#balances'))
      const memo = '<script>document.title = 1</script>'
      await expect
        .poll(
          () =>
            pushTransfer(origin, memo)
              .catch(() => {})
              .then(() => page.locator('#transfers').innerText()),
          { ...SOON, interval: 400 },
        )
        .toContain(memo)
      expect([outside, await page.title()]).toEqual([[], 'Live balances'])
    },
  )
})
