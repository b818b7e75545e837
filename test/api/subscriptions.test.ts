import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { Client, fetchExchange, subscriptionExchange } from '@urql/core'
import { describe, expect, test } from 'vitest'
import WebSocket from 'ws'
import { SOON, setUp } from '../support/indexing.js'
import { sharedPath } from '../support/outside.js'
import { expectedRows, lacksRecordings } from '../support/recordings.js'
import { ask, codeOf, post, socketClient, watch } from '../support/served.js'

const TIP = 'subscription { sync_status { last_block } }'

async function playing(name, at, env = {}) {
  const rig = await setUp(name, { replay: { at }, env })
  const origin = await rig.start().url
  await rig.reaches(at)
  return { ...rig, origin }
}

describe.skipIf(lacksRecordings())('subscriptions', () => {
  test('a live query ends with the expected rows, and never repeats a result', async () => {
    const { replay, origin } = await playing('tour', 12)
    const seen = watch(
      socketClient(origin),
      'subscription { table_rows(where: {contract: {_eq: "eosio.token"}}) { scope row_key data } }',
    )
    replay.play(10)
    const expected = expectedRows('tour', 'table_rows')
      .filter(({ contract }) => contract === 'eosio.token')
      .map(({ scope, row_key, data }) => ({ scope, row_key, data }))
    await expect.poll(() => new Set(seen.last()?.table_rows), SOON).toEqual(new Set(expected))
    const texts = seen.results.map((result) => JSON.stringify(result))
    expect(texts.length).toBeGreaterThan(2)
    expect(texts.filter((text, index) => text === texts[index - 1])).toEqual([])
  })

  test('across forks and a lost LISTEN connection, each live query ends equal to a fresh one', async () => {
    const { replay, origin, reaches, query } = await playing('forks', 30, { CACHE_MB: '0' })
    const rows = expectedRows('forks', 'table_deltas').filter((_, index) => index % 97 === 0)
    const fields = [
      ...rows.map(({ scope }) => `table_rows(where: {scope: {_eq: "${scope}"}}) { data }`),
      ...rows.map(
        ({ table, scope }) =>
          `table_deltas_aggregate(where: {_or: [{table: {_in: ["${table}"]}, scope: {_eq: "${scope}"}}]}) { aggregate { count } }`,
      ),
      ...['alice', 'bob'].map(
        (who) => `actions(where: {account: {_eq: "${who}"}}, limit: 3) { global_sequence block { irreversible } }`,
      ),
      'transactions_aggregate(where: {actions: {action: {_neq: "transfer"}}}) { aggregate { count } }',
      'abis { block_num abi_hash }',
    ]
    const client = socketClient(origin)
    const watched = fields.map((field) => watch(client, `subscription { ${field} }`))
    replay.play(8)
    await expect.poll(() => replay.head, SOON).toBeGreaterThan(150)
    await query(
      `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'shipgraph listener'`,
    )
    await reaches(397)
    for (const [index, field] of fields.entries())
      await expect.poll(watched[index].last, SOON).toEqual(await ask(origin, `{ ${field} }`))
  })

  test.each(['false', 'true'])('a stream gives each action once and in order (LIVE_FIRST=%s)', async (LIVE_FIRST) => {
    const { replay, start } = await setUp('tour', { replay: { at: 30 }, env: { LIVE_FIRST } })
    const origin = await start('start --only indexer,api').url
    const seen = watch(
      socketClient(origin),
      'subscription { actions_stream(batch_size: 200, cursor: {initial_value: {global_sequence: "0"}}) { global_sequence } }',
    )
    replay.play(10)
    await expect.poll(() => replay.done, SOON).toBe(true)
    start('start --only janitor')
    const expected = expectedRows('tour', 'actions').map(({ global_sequence }) => ({ global_sequence }))
    await expect.poll(() => seen.results.flatMap(({ data }) => data.actions_stream), SOON).toEqual(expected)
  })

  test('the legacy protocol, server-sent events, urql and a genql client', async () => {
    const { replay, origin, cwd } = await playing('tour', 30)
    const legacy = new WebSocket(origin.replace('http', 'ws'), 'graphql-ws')
    const messages = []
    await once(
      legacy.on('error', () => {}).on('message', (text) => messages.push(JSON.parse(text))),
      'open',
    )
    for (const message of [{ type: 'connection_init' }, { type: 'start', id: '1', payload: { query: TIP } }])
      legacy.send(JSON.stringify(message))
    const stream = await fetch(`${origin}/v1/graphql?${new URLSearchParams({ query: TIP })}`, {
      headers: { accept: 'text/event-stream' },
    })
    const sockets = socketClient(origin)
    const forwardSubscription = (request) => ({
      subscribe: (sink) => ({ unsubscribe: sockets.subscribe(request, sink) }),
    })
    const urql = new Client({
      url: `${origin}/v1/graphql`,
      exchanges: [fetchExchange, subscriptionExchange({ forwardSubscription })],
    })
    const tips = []
    urql.subscription(TIP, {}).subscribe(({ data }) => tips.push(data?.sync_status[0].last_block))
    replay.advance()
    await expect
      .poll(() => messages.at(-1), SOON)
      .toEqual({ id: '1', type: 'data', payload: { data: { sync_status: [{ last_block: 31 }] } } })
    await expect.poll(() => tips.at(-1), SOON).toBe(31)
    let text = ''
    for await (const chunk of stream.body) {
      text += Buffer.from(chunk)
      if (text.includes('"last_block":31')) break
    }
    expect(text).toContain('event: next')
    expect((await urql.query('{ chains { chain_name } }', {})).data).toEqual({ chains: [{ chain_name: 'l1' }] })

    const genql = fileURLToPath(new URL('../../node_modules/.bin/genql', import.meta.url))
    execFileSync(
      genql,
      ['--schema', sharedPath('public-data/chaingraph/read-schema.graphql'), '--output', `${cwd}/client`],
      { stdio: 'ignore' },
    )
    const { createClient, generateSubscriptionOp } = await import(`${cwd}/client/index.ts`)
    const request = {
      table_rows: {
        __args: {
          where: { contract: { _eq: 'eosio.token' }, primary_key: { _eq: '5462355' }, table: { _in: ['stat'] } },
        },
        __scalar: true,
      },
    }
    const { table_rows } = await createClient({ url: origin }).query(request)
    expect(table_rows).toMatchObject([{ table: 'stat', data: { issuer: 'alice' } }])
    const { query, variables } = generateSubscriptionOp(request)
    await expect.poll(watch(sockets, query, variables).last, SOON).toEqual({ table_rows })
  })

  test('keys: origins, limits and revocation', async () => {
    const { origin, must } = await playing('tour', 30, { ADMIN_SECRET: 'sesame', MAX_RESULT_ROWS: '10' })
    const create = async (words) => (await must(`keys create ${words}`)).trim().split('\n').at(-1)
    const [key, tied] = [await create('app'), await create('web --origin app.example --rate 1')]
    const codeWith = async (headers, query = '{ chains { chain_name } }') =>
      codeOf(await post(origin, { query }, headers))
    expect(await codeWith({})).toBe('access-denied')
    expect(await codeWith({ 'x-hasura-admin-secret': 'sesam' })).toBe('access-denied')
    expect(await codeWith({ 'x-hasura-admin-secret': 'sesame' }, '{ blocks { block_num } }')).toBe('row-limit-exceeded')
    expect(await codeWith({ authorization: `Bearer ${key}` })).toBeUndefined()
    expect(await codeWith({ 'x-chaingraph-api-key': tied, origin: 'https://other.example' })).toBe('access-denied')
    const flood = await Promise.all(
      Array.from({ length: 40 }, () => codeWith({ 'x-chaingraph-api-key': tied, origin: 'https://app.example' })),
    )
    expect(new Set(flood)).toEqual(new Set([undefined, 'rate-limit-exceeded']))
    const seen = watch(socketClient(origin, { headers: { 'X-ChainGraph-Api-Key': key } }), TIP)
    await expect.poll(seen.last, SOON).toEqual({ sync_status: [{ last_block: 30 }] })
    await must('keys revoke app')
    await expect.poll(() => seen.failure?.code, SOON).toBe(4403)
  })
})
