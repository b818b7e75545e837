import { execSync } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { Validator } from '@seriousme/openapi-schema-validator'
import { APIClient } from '@wharfkit/antelope'
import { HyperionAPIClient } from '@wharfkit/hyperion'
import { chromium } from 'playwright-core'
import { describe, expect, onTestFinished, test } from 'vitest'
import { ROUTES } from '../../src/hyperion/routes.js'
import { addKey } from '../../src/store/catalog/api-keys.js'
import { loadMappingsFolder } from '../../src/whitelist/load.js'
import { projectFor, runCli, scratchFolder } from '../support/cli.js'
import { metricLines } from '../support/health.js'
import { differencesFromSample, hyperionClient, presetFile, serveHyperion } from '../support/hyperion.js'
import { startApiOn } from '../support/in-process.js'
import { expectedRows, lacksRecordings, recordingInfo } from '../support/node/recordings.js'
import { lacksProgram } from '../support/outside.js'
import { isOnCitus } from '../support/postgres/citus.js'
import { devRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'

const V2 = '/v2/history/get_actions'
const V1 = '/v1/history/get_actions'
const HARD_VALUES = [
  "'; --",
  '\0',
  '%_\\',
  '-1',
  '9'.repeat(30),
  '2147483648',
  '1e999',
  'undefined',
  ',',
  '😀',
  '*',
  '0',
]

describe.skipIf(lacksRecordings())("Hyperion's routes", () => {
  const served = serveHyperion({ node: true })
  const another = async (env) => {
    const { origin } = await startApiOn(served.url, env)
    return { origin, ...hyperionClient(() => origin) }
  }

  test('are described in valid OpenAPI', async () => {
    const { body } = await served.get('/v2/docs/json')
    expect(await new Validator().validate(body)).toEqual({ valid: true })
    expect(Object.keys(body.paths)).toEqual([...ROUTES.map(({ path }) => path), '/v2/health'])
    const ids = Object.values(body.paths).flatMap((methods) => Object.values(methods).map((one) => one.operationId))
    expect(new Set(ids).size).toBe(ids.length)
  })

  test.each(ROUTES)('$path meets hard values with an answer or a refusal that names them', async (route) => {
    const usual = Object.entries(route.parameters).flatMap(([name, { example, fallback, parse }]) =>
      fallback && example === undefined ? [] : [[name, example ?? ['alice', '1', '0'.repeat(64)].find(parse)]],
    )
    for (const name of Object.keys(route.parameters)) {
      for (const value of HARD_VALUES) {
        const sent = { ...Object.fromEntries(usual), [name]: value }
        const { status, body } = await served[route.methods[0].toLowerCase()](route.path, sent)
        const asked = `${name}=${value}: ${body.message}`
        expect(body.message ?? '', asked).not.toContain('inside the server')
        if (status === 400 || value === '\0') expect(body.message, asked).toContain(name)
      }
    }
  })

  test('answer other methods and paths in the form of their version', async () => {
    const wrong = await served.request(V2, { method: 'DELETE' })
    expect(wrong.body).toMatchObject({ statusCode: 405, error: 'Method Not Allowed' })
    expect(wrong.headers.get('allow')).toContain('GET, HEAD')
    expect((await served.request(V1, { method: 'PUT' })).body).toMatchObject({ code: 405 })
    expect((await served.get('/v2/stats/get_api_usage')).body).toMatchObject({ statusCode: 404, error: 'Not Found' })
    expect((await served.post('/v1/history/nothing', {})).body).toMatchObject({
      code: 404,
      error: { name: 'not-found' },
    })
    const head = await fetch(`${served.origin}${V2}/`, { method: 'HEAD' })
    expect([head.status, await head.text()]).toEqual([200, ''])
  })

  test.each(['text/plain', 'application/x-www-form-urlencoded', 'application/json'])(
    'read JSON as %s',
    async (type) => {
      const body = JSON.stringify({ account_name: 'alice', pos: null, offset: -1 })
      const answer = await served.request(V1, { method: 'POST', headers: { 'content-type': type }, body })
      expect(answer.body.actions).toHaveLength(1)
    },
  )

  test('tell how far the index is, and are compressed, open to any origin and timed', async () => {
    const { headers, body } = await served.request(V2, { headers: { origin: 'https://wallet.example' } })
    const last = expectedRows('accounts', 'blocks').at(-1)
    expect(body.last_indexed_block).toBe(last.block_num)
    expect(new Date(`${body.last_indexed_block_time}Z`)).toEqual(new Date(last.timestamp.replace(/Z?$/, 'Z')))
    expect(headers.get('content-encoding')).toBe('gzip')
    expect(headers.get('access-control-allow-origin')).toBe('https://wallet.example')
    expect((await metricLines(served.origin)).join('\n')).toContain('http_request_seconds_count{route="hyperion"}')
  })

  test("keep to GraphQL's keys and limits", async () => {
    const closed = await another({ ADMIN_SECRET: 'sesame', MAX_BODY_BYTES: '100' })
    await addKey(served.database, 'web', 'the-key', { rate: 1 })
    const withKey = { headers: { authorization: 'Bearer the-key' } }
    expect((await closed.get(V2)).body).toMatchObject({ statusCode: 401, error: 'Unauthorized' })
    expect((await closed.post(V1, {})).body).toMatchObject({ code: 401, error: { name: 'access-denied' } })
    for (const path of ['/v2/health', '/v2/docs/json']) expect((await closed.get(path)).status).toBe(200)
    expect((await closed.request(V2, withKey)).status).toBe(200)
    expect((await closed.request(V1, { ...withKey, method: 'POST', body: ' '.repeat(101) })).status).toBe(413)
    const burst = await Promise.all(Array.from({ length: 40 }, () => closed.request(`${V2}?limit=1`, withKey)))
    const refused = burst.find(({ status }) => status !== 200)
    expect([refused.body.statusCode, refused.headers.get('retry-after')]).toEqual([429, '1'])
  })

  test('end their statement when the client leaves', async () => {
    const waiting = async () =>
      served.query("SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation'")
    const { origin } = await another({ STATEMENT_TIMEOUT_MS: '600000' })
    const blocker = await served.database.pool.connect()
    onTestFinished(() => blocker.release(true))
    // A wait for `actions` would be on a worker.
    await blocker.query(`BEGIN; LOCK ${isOnCitus() ? 'internal.shards' : 'public.actions'}`)
    const leaving = new AbortController()
    fetch(origin + V2, { signal: leaving.signal }).catch(() => {})
    await expect.poll(waiting, SOON).toHaveLength(1)
    leaving.abort()
    await expect.poll(waiting, SOON).toHaveLength(0)
  })

  test("/v2/health has the sample's fields, and wharfkit reads it", async () => {
    const { body } = await served.get('/v2/health')
    expect(differencesFromSample('v2-health', body)).toEqual([])
    const { v2 } = new HyperionAPIClient(new APIClient({ url: served.origin }))
    const { health, features } = await v2.get_health()
    const { chain_id, last_block } = recordingInfo('accounts')
    expect(health.map(({ service }) => service).join()).toBe('Postgres,SHiP,RPC,Indexer,NodeosRPC,Elasticsearch')
    expect(body.health.slice(4)).toMatchObject([
      { status: 'OK', service_data: { chain_id, head_block_num: last_block } },
      { service_data: { last_indexed_block: last_block, total_indexed_blocks: last_block, missing_pct: '0.00%' } },
    ])
    expect(features).toMatchObject({
      index_all_deltas: true,
      tables: { proposals: true, accounts: true, voters: true },
    })
  })

  test.skipIf(lacksProgram('chromium'))('can be tried at /v2/docs, which loads nothing from elsewhere', async () => {
    const browser = await chromium.launch({ executablePath: execSync('which chromium').toString().trim() })
    onTestFinished(() => browser.close())
    const page = await browser.newPage()
    page.setDefaultTimeout(SOON.timeout)
    const strays = []
    page.on('pageerror', (error) => strays.push(error.message))
    await page.route(
      ({ origin }) => origin !== served.origin,
      (route) => strays.push(route.request().url()) && route.abort(),
    )
    const send = async (path, fields) => {
      await page.click(`a[href="#${path}"]`)
      await page.waitForSelector(`#title:has-text("${path}")`)
      for (const [name, value] of Object.entries(fields)) await page.fill(`[name=${name}]`, value)
      await page.click('button')
      await page.waitForSelector('#status:not(.waiting)')
      return JSON.parse(await page.textContent('#answer'))
    }
    await page.goto(`${served.origin}/v2/docs`)
    expect((await send(V1, { account_name: 'alice', offset: '-2' })).actions).toHaveLength(2)
    expect((await send(V2, { account: '<b>' })).message).toContain('"<b>"')
    const { actions } = await send(V2, { account: '', limit: '2', filters: 'act.name=issue' })
    expect(actions.map(({ act }) => act.name)).toEqual(['issue', 'issue'])
    expect(strays).toEqual([])
  })
})

test('a search that ends before the stored history is refused', async (context) => {
  const rig = await devRig(context, { blocks: 20, env: { INDEX_FROM_BLOCK: '10' } })
  rig.start()
  await rig.settlesAt(rig.chain.head.num)
  const { origin } = await startApiOn(rig.url)
  const { get } = hyperionClient(() => origin)
  for (const path of [V2, '/v2/history/get_deltas']) {
    for (const before of ['9', '2001-01-01'])
      expect((await get(path, { before })).body.message).toContain('ends before block 10')
    for (const before of ['10', '2099-01-01']) expect((await get(path, { before, skip: 5000 })).status).toBe(200)
  }
})

test('init writes the preset without a node, warns of its size, and keeps what is there', async () => {
  const cwd = scratchFolder()
  const first = await runCli(['init', '--preset', 'hyperion'], { cwd })
  expect(first).toMatchObject({ code: 0, stderr: expect.stringContaining('GB a day') })
  const [written, tested] = [cwd, projectFor(presetFile())].map((one) => loadMappingsFolder(join(one, 'mappings')))
  expect(written.manifests).toEqual(tested.manifests)
  expect(new Set(written.mappings)).toEqual(new Set(tested.mappings))
  const files = () => readdirSync(cwd, { recursive: true })
  const before = files()
  expect(await runCli(['init', '--preset', 'hyperion'], { cwd })).toMatchObject({ code: 0 })
  expect(files()).toEqual(before)

  const own = scratchFolder({ 'mappings/token.yml': '{chain: l1, contract: eosio.token}' })
  expect((await runCli(['init', '--preset', 'hyperion'], { cwd: own })).stderr).toContain('indexes: [balance.amount]')
})
