import { once } from 'node:events'
import { get } from 'node:http'
import pg from 'pg'
import { beforeEach, describe, expect, onTestFinished, test } from 'vitest'
import { ReadPool } from '../../src/postgres/read-pool.js'
import { addKey } from '../../src/store/catalog/api-keys.js'
import { announce } from '../../src/store/changes/changes.js'
import { PartitionMaker } from '../../src/store/partitions/partitions.js'
import { runCli } from '../support/cli.js'
import { ask, codeOf, post, rawSocket, socketClient, watch } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { serveDatabase } from '../support/served.js'
import { AT_ONCE } from '../support/waiting.js'

const CHAINS = '{ chains(limit: 1) { chain_name } }'
const ANSWER = { chains: [{ chain_name: 'one' }] }
const rowsOf = (scope) => `table_rows(where: {scope: {_eq: "${scope}"}}) { data }`
const holding = (data) => ({ table_rows: [{ data }] })

const served = serveDatabase(
  ({ query }) =>
    query(`
      INSERT INTO chains VALUES ('one', '01'), ('two', '02');
      INSERT INTO internal.progress (chain, partition_size) VALUES ('one', 1000), ('two', 1000);
      INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data)
      VALUES ('one', 'c', 't', 'alice', 1, '1', '0'), ('two', 'c', 't', 'bob', 18446744073709551615, '2', '0')`),
  { CACHE_MB: '0' },
)
const code = async (query, variables?, origin = served.origin) => codeOf(await post(origin, { query, variables }))
const setData = (scope, data) =>
  served.query('UPDATE table_rows SET data = $2 WHERE scope = $1', [scope, JSON.stringify(data)])
const readers = async (condition = 'true') =>
  (
    await served.query(
      `SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'shipgraph reader' AND ${condition}`,
    )
  ).length
const blocked = () => readers(`wait_event_type = 'Lock'`)

/** Makes every statement on a table as slow as need be. Resolves with the function that lets them go. */
async function lock(table) {
  const client = new pg.Client(served.url)
  await client.connect()
  onTestFinished(() => client.end())
  await client.query(`BEGIN; LOCK ${table}`)
  return () => client.query('ROLLBACK')
}

/** Writes as the indexer does: unheard, but for what `change` says. */
const commit = (text, change?) =>
  served.database.transaction(async (transaction) => {
    if (change) await announce(transaction, change)
  }, `BEGIN; SET LOCAL shipgraph.writer = on; ${text}`)

beforeEach(() => commit(`UPDATE table_rows SET data = '0'`).then(() => {}))

describe('queries', () => {
  test('one request reads several chains in one snapshot', async () => {
    const release = await lock('mappings')
    const answer = ask(served.origin, `{ before: ${rowsOf('alice')} mappings { chain } after: ${rowsOf('bob')} }`)
    await expect.poll(blocked, AT_ONCE).toBe(1)
    await served.query(`UPDATE table_rows SET data = '1'`)
    await release()
    expect(await answer).toEqual({ before: [{ data: 0 }], mappings: [], after: [{ data: 0 }] })
  })

  test('their connections cannot write', async () => {
    const pool = new ReadPool({ url: served.url, connections: 1, statementTimeoutMs: 30_000 })
    onTestFinished(() => pool.close())
    await expect(pool.readCurrent((query) => query('DELETE FROM table_rows'))).rejects.toThrow('read-only')
  })

  test('a read is made again if Postgres has run out of locks', async () => {
    const pool = new ReadPool({ url: served.url, connections: 1, statementTimeoutMs: 30_000 })
    onTestFinished(() => pool.close())
    const statements = [`DO 'BEGIN RAISE out_of_memory; END'`, 'SELECT 1 AS one']
    expect(await pool.readCurrent((query) => query(statements.shift()))).toEqual([{ one: 1 }])
  })

  test('64-bit numbers come out whole', async () => {
    await served.query(`UPDATE table_rows SET data = '18446744073709551615' WHERE scope = 'bob'`)
    const query = '{ table_rows(where: {row_key: {_gt: "18446744073709551614"}}) { row_key data } }'
    const response = await fetch(served.origin, { method: 'POST', body: JSON.stringify({ query }) })
    expect(await response.text()).toContain('[{"row_key":"18446744073709551615","data":18446744073709551615}]')
  })

  test.each([`'; DROP TABLE chains; --`, '"}]$1::text', '%', '\\', '{a,b}', 'NULL'])('%s stays text', async (text) => {
    await setData('alice', { [text]: text })
    await served.query(`UPDATE table_rows SET primary_key = $1 WHERE scope = 'alice'`, [text])
    const field = `select: table_rows(where: {primary_key: {_eq: $t, _in: [$t]}, data: {_has_key: $t, _contains: $j}}) { from: data(path: $p) }`
    const variables = (t) => ({ t, p: `[${JSON.stringify(t)}]`, j: { [t]: t } })
    const operation = `($t: String!, $p: String, $j: jsonb) { ${field} }`
    expect(await ask(served.origin, `query ${operation}`, variables(text))).toEqual({ select: [{ from: text }] })
    // Two of one shape share a statement, in which their values travel in arrays.
    const client = socketClient(served.origin)
    const [found, other] = [text, `${text}!`].map((t) => watch(client, `subscription ${operation}`, variables(t)))
    await expect
      .poll(() => [found.last(), other.last()], AT_ONCE)
      .toEqual([{ select: [{ from: text }] }, { select: [] }])
    await setData('alice', 0)
    await expect.poll(found.last, AT_ONCE).toEqual({ select: [] })
  })

  test('NUL is refused wherever it stands, and an alias must be a name', async () => {
    const query = 'query ($w: table_rows_bool_exp, $p: String) { table_rows(where: $w) { data(path: $p) } }'
    for (const variables of [
      { w: { scope: { _eq: 'a\0' } } },
      { w: { data: { _contains: { a: '\0' } } } },
      { p: '["\\u0000"]' },
    ])
      expect(await code(query, variables)).toBe('data-exception')
    expect(await code(`{ a'b: chains { chain_id } }`)).toBe('validation-failed')
  })

  test('equal queries share a read, whose result lasts until its rows change', async () => {
    const { origin } = await startApiOn(served.url)
    const query = `{ ${rowsOf('alice')} }`
    expect(await ask(origin, query)).toEqual(holding(0))
    const release = await lock('table_rows')
    expect(await ask(origin, query)).toEqual(holding(0))
    const batch = post(origin, [
      ...Array(3).fill({ query: `{ ${rowsOf('bob')} }` }),
      { query: `{ ${rowsOf('carol')} }` },
    ])
    await expect.poll(blocked, AT_ONCE).toBe(2)
    await release()
    expect((await batch).map(({ data }) => data)).toEqual([...Array(3).fill(holding(0)), { table_rows: [] }])
    await setData('alice', 1)
    await expect.poll(() => ask(origin, query), AT_ONCE).toEqual(holding(1))
  })
})

describe('limits', () => {
  const times = (count, text) => Array.from({ length: count }, (_, n) => text.replace('#', n)).join(' ')
  const nested = (open, inner, close) => `${open.repeat(10_000)}${inner}${close.repeat(10_000)}`
  const filtered = 'query ($w: blocks_bool_exp!) { blocks(where: $w) { chain } }'

  test.each([
    ['fields 10,000 deep', 'depth', { query: `{ actions ${nested('{ children ', '{ action }', '}')} }` }],
    ['fields 16 deep', 'depth', { query: `{ actions ${'{ children '.repeat(14)}{ action }${'}'.repeat(14)} }` }],
    ['a condition 10,000 deep', 'depth', { query: `{ actions(where: ${nested('{_not: ', '{}', '}')}) { action } }` }],
    [
      'a variable 10,000 deep',
      'depth',
      `{"query": "${filtered}", "variables": {"w": ${nested('{"_not": ', '{}', '}')}}}`,
    ],
    ['300 aliases', 'alias', { query: `{ chains { ${times(300, 'a#: chain_id')} } }` }],
    ['the schema 50 times', 'alias', { query: `{ ${times(50, 'a#: __schema { types { name } }')} }` }],
    ['3,000 fields', 'size', { query: `{ chains { ${times(3000, 'chain_id')} } }` }],
    [
      'a large variable used often',
      'size',
      {
        query: `query ($w: blocks_bool_exp!) { blocks(where: {_and: [${times(5000, '$w')}]}) { chain } }`,
        variables: { w: { _and: Array(5000).fill({}) } },
      },
    ],
    ['a batch of 51', 'batch', Array(51).fill({ query: CHAINS })],
  ])('%s', async (_, limit, sent) => {
    const response = await fetch(served.origin, {
      method: 'POST',
      body: typeof sent === 'string' ? sent : JSON.stringify(sent),
    })
    expect(codeOf(await response.json())).toBe(`${limit}-limit-exceeded`)
  })

  test('a body of 100 MB is refused before it is all sent, and others are served meanwhile', async () => {
    let [sent, finish] = [0, undefined]
    const finished = new Promise((resolve) => {
      finish = resolve
    })
    async function* body() {
      for (; sent < 100; sent++) {
        if (sent === 50) await finished
        yield Buffer.alloc(1e6, ' ')
      }
    }
    const response = await fetch(served.origin, { method: 'POST', body: body(), duplex: 'half' })
    expect([response.status, codeOf(await response.json())]).toEqual([413, 'body-too-large'])
    expect(await ask(served.origin, CHAINS)).toEqual(ANSWER)
    finish()
  })

  test('rows, time, message size and subscriptions, by their settings', async () => {
    const env = { MAX_RESULT_ROWS: '1', STATEMENT_TIMEOUT_MS: '4000', MAX_BODY_BYTES: '1000', MAX_SUBSCRIPTIONS: '2' }
    const { origin } = await startApiOn(served.url, env)
    expect(await ask(origin, CHAINS)).toEqual(ANSWER)
    expect(await code('{ chains { chain_name } }', {}, origin)).toBe('row-limit-exceeded')
    const { subscribe, send, of, closed } = await rawSocket(origin)
    for (const id of ['a', 'b', 'c']) subscribe(id, `subscription ${CHAINS}`)
    await expect.poll(() => of('c')[0]?.payload[0].extensions.code, AT_ONCE).toBe('subscription-limit-exceeded')
    send({ id: 'a', type: 'complete' })
    subscribe('a', `subscription { ${rowsOf('bob')} }`)
    await expect.poll(() => of('a').at(-1)?.payload?.data, AT_ONCE).toEqual(holding(0))
    expect(of('a').filter(({ type }) => type !== 'next')).toEqual([])
    subscribe('d', ' '.repeat(1000))
    expect(await closed).toBe(1009)
    await lock('mappings')
    expect(await code('{ mappings { chain } }', {}, origin)).toBe('time-limit-exceeded')
  })

  test('a flood is refused, and another address is served', async () => {
    const { origin } = await startApiOn(served.url, { MAX_REQUESTS_PER_SECOND: '1', TRUST_PROXY: 'true' })
    const from = async (address) => codeOf(await post(origin, { query: CHAINS }, { 'x-forwarded-for': address }))
    const flood = Promise.all(Array.from({ length: 200 }, () => from('first')))
    expect(await from('second')).toBeUndefined()
    expect(new Set(await flood)).toEqual(new Set([undefined, 'rate-limit-exceeded']))
  })

  test('slow queries and subscriptions leave room for others, and end when their clients leave', async () => {
    const [quick, client] = [
      watch(socketClient(served.origin), `subscription { ${rowsOf('alice')} }`),
      socketClient(served.origin),
    ]
    await expect.poll(quick.last, AT_ONCE).toEqual(holding(0))
    await lock('mappings')
    const leaving = new AbortController()
    for (let n = 0; n < 30; n++) {
      const body = JSON.stringify({ query: `{ mappings(limit: ${n}) { chain } }` })
      fetch(served.origin, { method: 'POST', body, signal: leaving.signal }).catch(() => {})
      watch(client, `subscription { mappings { shape${n}: chain } }`)
    }
    await expect.poll(blocked, AT_ONCE).toBe(8)
    expect(await ask(served.origin, CHAINS)).toEqual(ANSWER)
    await setData('alice', 1)
    await expect.poll(quick.last, AT_ONCE).toEqual(holding(1))
    expect(await blocked()).toBe(8)
    leaving.abort()
    client.terminate()
    // Well within the statement timeout, which would end them too.
    await expect.poll(blocked, { timeout: 10_000 }).toBe(0)
  })
})

describe('live queries', () => {
  test('only those run that a commit can affect', async () => {
    const client = socketClient(served.origin)
    const [alice, bob] = ['alice', 'bob'].map((scope) => watch(client, `subscription { ${rowsOf(scope)} }`))
    await expect.poll(() => [alice.last(), bob.last()], AT_ONCE).toEqual([holding(0), holding(0)])
    for (const n of [1, 2]) {
      await commit(`UPDATE table_rows SET data = '${n}'`, { relations: ['blocks'], rows: [['c', 't', ['bob']]] })
      await expect.poll(bob.last, AT_ONCE).toEqual(holding(n))
    }
    expect(alice.results).toHaveLength(1)
    await commit('', { rows: [['c', 't', null]] })
    await expect.poll(alice.last, AT_ONCE).toEqual(holding(2))
  })

  test('a lost LISTEN connection is noticed, and all is refreshed', async () => {
    const { origin, logged } = await startApiOn(served.url, {})
    const seen = watch(socketClient(origin), `subscription { ${rowsOf('alice')} }`)
    await expect.poll(seen.last, AT_ONCE).toEqual(holding(0))
    await commit(`UPDATE table_rows SET data = '1'`)
    await served.query(`SELECT pg_terminate_backend(pid) FROM (
      SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%' ORDER BY backend_start DESC LIMIT 1) newest`)
    await expect.poll(seen.last, AT_ONCE).toEqual(holding(1))
    expect(logged.join()).toContain('commits cannot be heard')
  })

  test('results of every length arrive whole, beside the messages of the protocol', async () => {
    const { subscribe, of } = await rawSocket(served.origin)
    const empty = JSON.stringify({ id: '0', type: 'next', payload: { data: holding('') } }).length
    // A frame's header grows at 126 and at 65,536 bytes.
    for (const [id, length] of [125, 126, 4000, 5000, 65_535, 65_536].entries()) {
      const data = 'x'.repeat(length - empty)
      await setData('alice', data)
      subscribe(`${id}`, `{ ${rowsOf('alice')} }`)
      await expect
        .poll(() => of(`${id}`).map(({ type, payload }) => payload?.data ?? type), AT_ONCE)
        .toEqual([holding(data), 'complete'])
    }
  })

  test('a bad value ends only its own subscription', async () => {
    const release = await lock('mappings')
    const client = socketClient(served.origin)
    // While these take every statement, the next two wait, and then share one.
    for (let n = 0; n < 4; n++) watch(client, `subscription { mappings { shape${n}: chain } }`)
    const [good, bad] = ['1', 'x'].map((key) =>
      watch(client, `subscription { table_rows(where: {row_key: {_eq: "${key}"}}) { data } }`),
    )
    await expect.poll(blocked, AT_ONCE).toBe(4)
    await release()
    await expect
      .poll(() => [good.last(), codeOf(bad.results[0] ?? {})], AT_ONCE)
      .toEqual([holding(0), 'data-exception'])
  })

  describe.each(['websocket', 'events'])('a slow client, over %s', (transport) => {
    const LARGE = `subscription { ${rowsOf('alice')} }`
    const STEPS = 12

    /** Subscribes, and then stops reading. */
    async function stall(origin) {
      if (transport === 'websocket') {
        const { socket, subscribe, of, closed } = await rawSocket(origin)
        subscribe('1', LARGE)
        await expect.poll(() => of('1'), AT_ONCE).toHaveLength(1)
        socket.pause()
        return {
          resume: () => socket.resume(),
          closed,
          steps: () => of('1').map(({ payload }) => payload.data.table_rows[0].data[0]),
        }
      }
      const request = get(`${origin}/?${new URLSearchParams({ query: LARGE })}`, {
        headers: { accept: 'text/event-stream' },
      })
      onTestFinished(() => void request.destroy())
      const [response] = await once(
        request.on('error', () => {}),
        'response',
      )
      let text = ''
      return {
        resume: () =>
          response.on('data', (chunk) => {
            text += String(chunk).replace(/x{2,}/g, '')
          }),
        closed: new Promise((resolve) => response.on('error', () => {}).on('close', resolve)),
        steps: () => [undefined, ...[...text.matchAll(/"data":\[(\d+),/g)].map(([, step]) => Number(step))],
      }
    }

    /** Far more than the sockets' buffers hold. A client that does read shows that each result was sent. */
    async function pour() {
      const reader = watch(socketClient(served.origin), LARGE)
      for (let step = 1; step <= STEPS; step++) {
        await served.query(
          `UPDATE table_rows SET data = jsonb_build_array($1::integer, repeat('x', 2000000)) WHERE scope = 'alice'`,
          [step],
        )
        await expect.poll(() => reader.last()?.table_rows[0].data[0], AT_ONCE).toBe(step)
      }
    }

    test('gets the latest result and not a queue', async () => {
      const client = await stall(served.origin)
      await pour()
      client.resume()
      await expect.poll(() => client.steps().at(-1), AT_ONCE).toBe(STEPS)
      const steps = client.steps().slice(1)
      expect(steps).toEqual(steps.toSorted((a, b) => a - b))
      expect(steps.length).toBeLessThan(STEPS - 2)
    })

    test('is closed if it reads nothing', async () => {
      const { origin } = await startApiOn(served.url, { SLOW_CLIENT_MS: '200' })
      const client = await stall(origin)
      await pour()
      const open = async () => /^\w*subscriptions\w* (\d+)/m.exec(await (await fetch(`${origin}/metrics`)).text())[1]
      await expect.poll(open, AT_ONCE).toBe('0')
      client.resume()
      await client.closed
    })
  })
})

test("a stream waits at one chain's gap, and another chain's rows do not carry it past", async () => {
  const blocks = (chain, first, last) =>
    `INSERT INTO blocks SELECT '${chain}', n, '', NULL, now(), '' FROM generate_series(${first}, ${last}) n;
     UPDATE internal.progress SET tip = 6, wanted = '{[1,)}', stored = stored + internal.span(${first}, ${last}) WHERE chain = '${chain}';`
  for (const chain of ['one', 'two'])
    await new PartitionMaker(served.database, chain, 1000).ensure({ first: 1, last: 6 })
  await served.query(blocks('one', 1, 2) + blocks('one', 5, 6) + blocks('two', 1, 6))
  const seen = watch(
    socketClient(served.origin),
    'subscription { b: blocks_stream(batch_size: 100, cursor: {initial_value: {block_num: 0}}) { block_num chain } }',
  )
  const upTo = (last) =>
    Array.from({ length: 2 * last }, (_, n) => ({ block_num: 1 + (n >> 1), chain: ['one', 'two'][n % 2] }))
  const rows = () => seen.results.flatMap(({ data }) => data.b)
  await expect.poll(rows, AT_ONCE).toEqual(upTo(2))
  await served.query(blocks('one', 3, 4))
  await expect.poll(rows, AT_ONCE).toEqual(upTo(6))
})

describe('keys', () => {
  const env = { ADMIN_SECRET: 'sesame' }
  const LIVE = `subscription ${CHAINS}`

  test('are made, listed and revoked by the command', async () => {
    const { origin } = await startApiOn(served.url, env)
    const keys = async (...words) => (await runCli(['keys', ...words], { env: { PG_DATABASE_URL: served.url } })).stdout
    const key = (await keys('create', 'app')).trim().split('\n').at(-1)
    const listed = await keys('list')
    expect([listed.includes('app'), listed.includes(key)]).toEqual([true, false])
    expect(JSON.stringify(await served.query('SELECT * FROM api_users'))).not.toContain(key)
    expect(await post(origin, { query: CHAINS }, { authorization: `Bearer ${key}` })).toEqual({ data: ANSWER })

    const seen = watch(socketClient(origin, { headers: { 'X-ChainGraph-Api-Key': key } }), LIVE)
    const events = await fetch(`${origin}/?${new URLSearchParams({ query: LIVE })}`, {
      headers: { accept: 'text/event-stream', 'x-chaingraph-api-key': key },
    })
    const eventsEnded = events.text().catch(() => {})
    await expect.poll(seen.last, AT_ONCE).toEqual(ANSWER)
    await keys('revoke', 'app')
    await expect.poll(() => seen.failure?.code, AT_ONCE).toBe(4403)
    await eventsEnded
    expect(codeOf(await post(origin, { query: CHAINS }, { 'x-chaingraph-api-key': key }))).toBe('access-denied')
  })

  test('have their own origins and limits', async () => {
    await addKey(served.database, 'web', 'tied', { origins: 'app.example,*.shop.example', rate: 1, subscriptions: 1 })
    await addKey(served.database, 'bot', 'single', { subscriptions: 1 })
    const { origin } = await startApiOn(served.url, env)
    const from = async (site) =>
      codeOf(await post(origin, { query: CHAINS }, { 'x-chaingraph-api-key': 'tied', ...(site && { origin: site }) }))
    for (const site of ['https://app.example', 'https://eu.shop.example']) expect(await from(site)).toBeUndefined()
    for (const site of ['https://myapp.example', 'https://myshop.example', 'null', undefined])
      expect(await from(site)).toBe('access-denied')
    expect(await Promise.all(Array.from({ length: 100 }, () => from('https://app.example')))).toContain(
      'rate-limit-exceeded',
    )
    const client = socketClient(origin, { headers: { Authorization: 'Bearer single' } })
    const [first, second] = [watch(client, LIVE), watch(client, LIVE)]
    await expect
      .poll(() => [first.last(), second.failure?.[0].extensions.code], AT_ONCE)
      .toEqual([ANSWER, 'subscription-limit-exceeded'])
  })

  test('the secret may have any letters', async () => {
    const { origin } = await startApiOn(served.url, { ADMIN_SECRET: 'sésame' })
    const asBytes = Buffer.from('sésame').toString('latin1')
    expect(await post(origin, { query: CHAINS }, { 'x-hasura-admin-secret': asBytes })).toEqual({ data: ANSWER })
    await expect
      .poll(watch(socketClient(origin, { 'x-hasura-admin-secret': 'sésame' }), LIVE).last, AT_ONCE)
      .toEqual(ANSWER)
  })

  test('a socket without one is closed, in either protocol', async () => {
    const { origin } = await startApiOn(served.url, env)
    for (const protocol of ['graphql-transport-ws', 'graphql-ws']) {
      const { subscribe, of, closed } = await rawSocket(origin, protocol)
      subscribe('1', LIVE)
      expect([await closed, of('1')]).toEqual([4403, []])
    }
  })

  test('a revocation holds though the keys could not be read at first', async () => {
    await addKey(served.database, 'old', 'stale', {})
    const { origin } = await startApiOn(served.url, env)
    const seen = watch(socketClient(origin, { 'x-chaingraph-api-key': 'stale' }), LIVE)
    await expect.poll(seen.last, AT_ONCE).toEqual(ANSWER)
    await served.query(
      `BEGIN; DELETE FROM api_users WHERE account = 'old'; ALTER TABLE api_users RENAME TO away; COMMIT`,
    )
    await post(origin, { query: CHAINS }, { 'x-chaingraph-api-key': 'unknown' })
    await served.query('ALTER TABLE away RENAME TO api_users')
    await expect.poll(() => seen.failure?.code, AT_ONCE).toBe(4403)
  })
})
