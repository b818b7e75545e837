import { GraphQLError, print } from 'graphql'
import { handleStreamOrSingleExecutionResult, useExtendContext } from 'graphql-yoga'
import { pino } from 'pino'
import { describe, expect, onTestFinished, test } from 'vitest'
import { createMetrics } from '../../src/runtime/metrics.js'
import { Problems } from '../../src/runtime/problems.js'
import { startServer } from '../../src/server/server.js'
import { loadSettings } from '../../src/settings/settings.js'
import { ChangeListener } from '../../src/store/changes/change-listener.js'
import { post, socketClient, watch } from '../support/clients.js'
import { serveDatabase } from '../support/served.js'
import { AT_ONCE } from '../support/waiting.js'

const LARGEST = '18446744073709551615'
const FIELD = 'Named($name: String) { chains(where: {chain_name: {_eq: $name}}) { chain_id } }'
const QUERY = { query: `query ${FIELD}`, operationName: 'Named', variables: { name: 'one' } }
const SUBSCRIPTION = { ...QUERY, query: `subscription ${FIELD}` }
const ANSWER = { data: { chains: [{ chain_id: '01' }] } }
const FORBIDDEN = { message: 'not for you', extensions: { code: 'forbidden' } }

const served = serveDatabase(({ query }) =>
  query(`
    INSERT INTO chains VALUES ('one', '01');
    INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data)
    VALUES ('one', 'c', 't', 's', 1, '1', '${LARGEST}')`),
)

async function serveWith(...graphqlPlugins) {
  const log = pino({ level: 'silent' })
  const changes = new ChangeListener({ url: served.url, log })
  const settings = loadSettings({ PORT: '0' })
  const parts = { settings, database: served.database, changes, log, metrics: createMetrics() }
  const server = await startServer({ ...parts, problems: new Problems(), servesApi: true, graphqlPlugins })
  onTestFinished(() => server.close().then(() => changes.close()))
  return server.url
}

const send = (origin, body, headers = {}) => fetch(origin, { method: 'POST', body: JSON.stringify(body), headers })

async function firstEvent(origin, params) {
  let text = ''
  for await (const chunk of (await send(origin, params, { accept: 'text/event-stream' })).body) {
    text += Buffer.from(chunk)
    const found = /^data: (.*)\n/m.exec(text)
    if (found) return JSON.parse(found[1])
  }
}

const firstMessage = (origin, params) =>
  new Promise((next) => {
    socketClient(origin).subscribe(params, { next, error: (errors) => next({ errors }), complete() {} })
  })

const getting = async (origin, { variables, ...others }) =>
  (await fetch(`${origin}/?${new URLSearchParams({ ...others, variables: JSON.stringify(variables) })}`)).json()

const onBoth = (hook) => ({ onExecute: hook, onSubscribe: hook })

function onResults(hook) {
  const each = (payload) => handleStreamOrSingleExecutionResult(payload, hook)
  return onBoth(() => ({ onExecuteDone: each, onSubscribeResult: each }))
}

describe.each([
  ['a POST', QUERY, post],
  ['a GET', QUERY, getting],
  ['a batch', QUERY, async (origin, params) => (await post(origin, [params]))[0]],
  ['server-sent events', SUBSCRIPTION, firstEvent],
  ['a query on a websocket', QUERY, firstMessage],
  ['a subscription on a websocket', SUBSCRIPTION, firstMessage],
])('in %s, a plugin', (_, params, ask) => {
  test('sees the query, its name, its variables and the context', async () => {
    const seen = {}
    const origin = await serveWith(
      useExtendContext(() => ({ tenant: 'shop' })),
      { onParse: ({ params }) => void Object.assign(seen, { query: params.source }) },
      onBoth(({ args: { document, operationName, variableValues: variables, contextValue, schema } }) => {
        Object.assign(seen, { operationName, variables, tenant: contextValue.tenant, printed: print(document) })
        seen.hasChains = 'chains' in schema.getQueryType().getFields()
      }),
    )
    expect(await ask(origin, params)).toEqual(ANSWER)
    expect(seen).toEqual({ ...params, tenant: 'shop', hasChains: true, printed: expect.stringContaining('chains(') })
  })

  test('can refuse, by a rule or by throwing, and its own faults are not shown', async () => {
    const forbid = () => new GraphQLError(FORBIDDEN.message, { extensions: { ...FORBIDDEN.extensions } })
    const rule = (context) => ({ Field: ({ name }) => void (name.value === 'chains' && context.reportError(forbid())) })
    const unexpected = { message: 'the query failed inside the server', extensions: { code: 'unexpected', path: '$' } }
    for (const [plugin, error] of [
      [{ onValidate: ({ addValidationRule }) => addValidationRule(rule) }, FORBIDDEN],
      [onBoth(() => Promise.reject(forbid())), FORBIDDEN],
      [onBoth(() => Promise.reject(new Error('a secret'))), unexpected],
    ])
      expect(await ask(await serveWith(plugin), params)).toEqual({ errors: [error] })
  })

  test('can answer in place of the engine', async () => {
    const own = { data: { chains: [] } }
    const origin = await serveWith(onBoth(({ setResultAndStopExecution }) => setResultAndStopExecution(own)))
    expect(await ask(origin, params)).toEqual(own)
  })

  test('can change a result', async () => {
    const origin = await serveWith(onResults(({ result }) => void result.data.chains.push({ chain_id: '02' })))
    expect(await ask(origin, params)).toEqual({ data: { chains: [{ chain_id: '01' }, { chain_id: '02' }] } })
  })
})

test('64-bit numbers stay whole when a plugin reads a result and adds to it', async () => {
  const origin = await serveWith(
    onResults(({ result, setResult }) => setResult({ ...result, extensions: { rows: result.data.table_rows.length } })),
  )
  expect(await (await send(origin, { query: '{ table_rows { data } }' })).text()).toBe(
    `{"data":{"table_rows":[{"data":${LARGEST}}]},"extensions":{"rows":1}}`,
  )
})

test('a plugin sees the HTTP request, and can supply a persisted query and set headers', async () => {
  const origin = await serveWith({
    onParams: ({ params, setParams }) => setParams({ ...params, ...{ ab: QUERY }[params.extensions.persistedQuery] }),
    onResponse: ({ request, response }) => response.headers.set('x-accepted', request.headers.get('accept')),
  })
  const response = await send(origin, { extensions: { persistedQuery: 'ab' } }, { accept: 'text/plain' })
  expect([await response.json(), response.headers.get('x-accepted')]).toEqual([ANSWER, 'text/plain'])
})

test('a live query that a plugin watches gives each change, and ends with its client', async () => {
  let hasEnded = false
  const onEnd = () => {
    hasEnded = true
  }
  const origin = await serveWith({ onSubscribe: () => ({ onSubscribeResult: () => ({ onEnd }) }) })
  const seen = watch(socketClient(origin), 'subscription { chains { rpc_endpoint } }')
  await expect.poll(seen.last, AT_ONCE).toBeDefined()
  await served.query(`UPDATE chains SET rpc_endpoint = 'moved'`)
  await expect.poll(seen.last, AT_ONCE).toEqual({ chains: [{ rpc_endpoint: 'moved' }] })
  seen.stop()
  await expect.poll(() => hasEnded, AT_ONCE).toBe(true)
})
