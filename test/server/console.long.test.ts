import { execSync } from 'node:child_process'
import { resolve } from 'node:path'
import { Action, APIClient, FetchProvider, SignedTransaction } from '@wharfkit/antelope'
import { chromium } from 'playwright-core'
import { afterEach, describe, expect, onTestFinished, test } from 'vitest'
import { manifestFor, projectFor, startCli } from '../support/cli.js'
import { post } from '../support/clients.js'
import { lacksProgram } from '../support/outside.js'
import { testDatabase } from '../support/postgres/databases.js'
import { beforeSuite } from '../support/served.js'
import { SOON } from '../support/waiting.js'

const SECRET = 'open sésame ✓'
const HEADERS = { 'x-hasura-admin-secret': Buffer.from(SECRET).toString('latin1') }
const MARKUP = '<script>document.title=1</script><b>bold</b>'

describe.skipIf(lacksProgram('chromium'))('in Chromium, on a server with a secret', () => {
  const strays = []
  const running = {}

  beforeSuite(async (cleanUp) => {
    const database = await testDatabase({}, cleanUp)
    const cwd = projectFor(manifestFor(['eosio.token'], { app: MARKUP, chain: 'dev' }), cleanUp)
    const dev = startCli(['dev'], { cwd, env: { PG_DATABASE_URL: database.url, ADMIN_SECRET: SECRET }, cleanUp })
    running.browser = await chromium.launch({ executablePath: execSync('which chromium').toString().trim() })
    cleanUp(() => running.browser.close())
    running.origin = await dev.url
    const typed = () => post(running.origin, { query: '{ rows_eosio_token__stat { scope } }' }, HEADERS)
    while (!(await typed()).data) await new Promise((resolve) => setTimeout(resolve, 100))
  })
  afterEach(() => expect(strays.splice(0)).toEqual([]))

  /** A request to anywhere else is stopped and noted, and so is an error of the page's own scripts. */
  async function open(url) {
    const page = await running.browser.newPage()
    onTestFinished(() => page.close())
    page.setDefaultTimeout(SOON.timeout)
    page.on(
      'websocket',
      (socket) => socket.url().startsWith(running.origin.replace('http', 'ws')) || strays.push(socket.url()),
    )
    page.on('pageerror', (error) => error.stack?.includes('/console/graphiql') || strays.push(error.message))
    await page.route(
      ({ protocol, origin }) => protocol.startsWith('http') && origin !== running.origin,
      (route) => strays.push(route.request().url()) && route.abort(),
    )
    await page.goto(url)
    return page
  }

  const shows = (locator, text) => expect.poll(() => locator.innerText(), SOON).toContain(text)

  async function changes(locator) {
    await expect.poll(() => locator.innerText(), SOON).toMatch(/\d/)
    const before = await locator.innerText()
    await expect.poll(() => locator.innerText(), SOON).not.toBe(before)
  }

  async function enter(page, secret) {
    await page.fill('#secret', secret)
    await page.press('#secret', 'Enter')
  }

  /** A memo may fork away, or scroll off as other transfers come, so it is sent until it is seen. */
  async function showsMemo(locator) {
    const client = new APIClient({ provider: new FetchProvider(running.origin, { fetch, headers: HEADERS }) })
    const { abi } = await client.v1.chain.get_abi('eosio.token')
    const data = { from: 'alice', to: 'bob', quantity: '0.0001 EOS', memo: MARKUP }
    const authorization = [{ actor: 'alice', permission: 'active' }]
    const actions = [Action.from({ account: 'eosio.token', name: 'transfer', authorization, data }, abi)]
    let expiry = 600
    const push = async () => {
      const header = (await client.v1.chain.get_info()).getTransactionHeader(expiry++)
      await client.v1.chain.push_transaction(SignedTransaction.from({ ...header, actions }))
      return locator.textContent()
    }
    await expect.poll(push, { ...SOON, interval: 300 }).toContain(MARKUP)
  }

  test('the status page shows nothing without the secret, and moves with it', async () => {
    const refused = await fetch(`${running.origin}/console/status`)
    expect([refused.status, Object.keys(await refused.json())]).toEqual([401, ['errors']])
    const page = await open(running.origin)
    await shows(page.locator('#notice'), 'A secret is needed')
    await enter(page, 'wrong ✗')
    await shows(page.locator('#notice'), 'Access is refused')
    await enter(page, SECRET)
    await changes(page.locator('#head'))
    await shows(page.locator('#whitelist'), MARKUP)
    await shows(page.locator('#endpoints'), 'in use')
    expect(await page.locator('#ranges .stored').count()).toBe(1)
  })

  test('GraphiQL runs a subscription that changes, and every example is a valid one', async () => {
    const page = await open(`${running.origin}/console#graphql`)
    await enter(page, SECRET)
    const graphiql = page.frameLocator('#graphql-view')
    await shows(graphiql.locator('.graphiql-query-editor'), 'subscription')
    await graphiql.locator('.graphiql-execute-button').click()
    await shows(graphiql.locator('.result-window'), 'block_num')
    await changes(graphiql.locator('.result-window'))
    expect(await page.evaluate(() => JSON.stringify(localStorage))).not.toContain(SECRET)

    const examples = await page.evaluate(`(async (headers) => {
      const { offerExamples } = await import('/console/examples.js')
      const ask = async (query) => (await (await fetch('/v1/graphql', { method: 'POST', headers, body: JSON.stringify({ query }) })).json()).data
      const select = document.createElement('select')
      const chosen = await offerExamples(select, ask, await (await fetch('/console/status', { headers })).json())
      return Promise.all([...select.options].map((option) => (option.selected = true) && chosen()))
    })(${JSON.stringify(HEADERS)})`)
    expect(examples.join()).toMatch(/actions_eosio_token__transfer\([^)]*\) \{\s+block_num\s+data \{\s+from/)
    for (const example of examples)
      expect(await post(running.origin, { query: example.replace('subscription', 'query') }, HEADERS), example).toEqual(
        { data: expect.anything() },
      )
  })

  test('the example frontend says why it is refused, updates with the secret, and keeps a memo as text', async () => {
    const address = `file://${resolve('examples/frontend/index.html')}?server=${running.origin}`
    const page = await open(address)
    await expect.poll(() => page.innerText('#state'), SOON).toMatch(/required|forbidden/i)
    await page.goto(`${address}&key=${SECRET}`)
    await changes(page.locator('#balances'))
    await showsMemo(page.locator('#transfers'))
    expect(await page.title()).toBe('Live balances')
  })
})
