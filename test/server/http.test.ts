import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { request } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { gunzipSync } from 'node:zlib'
import { describe, expect, test } from 'vitest'
import WebSocket from 'ws'
import { loadSettings } from '../../src/settings/settings.js'
import { startApiOn } from '../support/in-process.js'
import { serveDatabase } from '../support/served.js'

const LONG = 'é'.repeat(5000)
const QUERY = JSON.stringify({ query: '{ chains { rpc_endpoint } }' })
const served = serveDatabase(({ query }) => query(`INSERT INTO chains VALUES ('l1', '01', $1)`, [LONG]))

/** Unlike fetch, this adds no header and unpacks nothing. */
async function exchange(headers, { origin = served.origin, path = '/v1/graphql', method = 'POST', body = QUERY } = {}) {
  const [response] = await once(
    request(origin + path, { method, headers }).end(method === 'POST' ? body : ''),
    'response',
  )
  return { status: response.statusCode, headers: response.headers, body: await buffer(response) }
}

describe('gzip', () => {
  test.each([
    ['gzip, deflate, br', true],
    ['GZIP; Q=0.5', true],
    ['*', true],
    ['identity;q=0.1, gzip;q=0.2', true],
    ['gzip;q=0', false],
    ['*, gzip;q=0.0', false],
    ['identity, gzip;q=0.5', false],
    ['br', false],
    ['', false],
  ])('for Accept-Encoding: %s is %s', async (accepted, isZipped) => {
    const { headers, body } = await exchange({ 'accept-encoding': accepted })
    expect(headers['content-encoding']).toBe(isZipped ? 'gzip' : undefined)
    expect([headers.vary, headers['content-length']]).toEqual(['Origin, Accept-Encoding', String(body.length)])
    expect(JSON.parse(isZipped ? gunzipSync(body) : body)).toEqual({ data: { chains: [{ rpc_endpoint: LONG }] } })
  })

  test.each([
    ['a batch', {}, { body: `[${QUERY}]` }],
    ['a client that also takes events', { accept: 'application/json, text/event-stream' }, {}],
    ['the metrics', {}, { method: 'GET', path: '/metrics' }],
    ['a short answer, if nothing else is accepted', { 'accept-encoding': 'gzip, identity;q=0' }, { body: '{' }],
  ])('is used for %s', async (_, headers, options) => {
    const { body } = await exchange({ 'accept-encoding': 'gzip', ...headers }, options)
    expect(String(gunzipSync(body))).toMatch(/rpc_endpoint|# HELP|invalid-json/)
  })

  test('is not used for events', async () => {
    const { body } = await exchange({ 'accept-encoding': 'gzip', accept: 'text/event-stream' })
    expect(String(body)).toContain(LONG)
  })
})

describe('CORS', () => {
  const LISTED = 'https://*.shop.example, http://localhost:3000,HTTPS://App.example:443/, http://*.test:8080'
  const granted = ({ headers }) => [headers['access-control-allow-origin'], headers['access-control-allow-credentials']]
  const opens = (server, origin) =>
    new Promise((resolve) => {
      const socket = new WebSocket(`${server.replace('http', 'ws')}/v1/graphql`, 'graphql-transport-ws', { origin })
      socket.on('error', () => resolve(false)).on('open', () => [resolve(true), socket.terminate()])
    })

  test('by default echoes any origin, with credentials, on errors and preflights too', async () => {
    for (const options of [{}, { body: '{' }, { method: 'OPTIONS' }, { path: '/v1/chain/get_info' }])
      expect(granted(await exchange({ origin: 'https://a.example' }, options))).toEqual(['https://a.example', 'true'])
  })

  test('HASURA_GRAPHQL_CORS_DOMAIN limits requests, preflights and websockets', async () => {
    const server = (await startApiOn(served.url, { HASURA_GRAPHQL_CORS_DOMAIN: LISTED })).origin
    for (const [origin, isAllowed] of Object.entries({
      'https://eu.shop.example': true,
      'http://localhost:3000': true,
      'https://app.example': true,
      'http://a.test:8080': true,
      'https://shop.example': false,
      'https://a.eu.shop.example': false,
      'https://eu.myshop.example': false,
      'https://eu.shop.example.org': false,
      'http://eu.shop.example': false,
      'https://eu.shop.example:8443': false,
      'http://localhost:3001': false,
      'http://a.test': false,
      null: false,
    })) {
      for (const method of ['POST', 'OPTIONS'])
        expect(granted(await exchange({ origin }, { origin: server, method })), origin).toEqual(
          isAllowed ? [origin, 'true'] : [undefined, undefined],
        )
      expect(await opens(server, origin), origin).toBe(isAllowed)
    }
    expect([await opens(server, undefined), await opens(server, server)]).toEqual([true, true])
  })

  test.each(['example.com', 'https://a.*.com', 'https://a.com/app', 'https://a.com https://b.com'])(
    'the setting %s is refused',
    (value) => expect(() => loadSettings({ HASURA_GRAPHQL_CORS_DOMAIN: value })).toThrow('origins with their schemes'),
  )
})

test("Hasura's other paths work, or say where GraphQL is", async () => {
  const json = async (options) => JSON.parse((await exchange({}, options)).body)
  expect(await json({ path: '/v1alpha1/graphql' })).toEqual(await json({}))
  const { version } = JSON.parse(readFileSync('package.json', 'utf8'))
  expect(await json({ path: '/v1/version', method: 'GET' })).toMatchObject({ version })
  for (const path of ['/v1beta1/relay', '/v1/metadata', '/v2/query', '/api/rest/rows'])
    expect((await json({ path })).errors[0].message).toContain('GraphQL is at /v1/graphql')
})
