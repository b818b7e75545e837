import { execFile } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { Client, fetchExchange, subscriptionExchange } from '@urql/core'
import {
  buildClientSchema,
  buildSchema,
  findBreakingChanges,
  getIntrospectionQuery,
  isSpecifiedScalarType,
} from 'graphql'
import { describe, expect, test } from 'vitest'
import { scratchFolder } from '../support/cli.js'
import { ask, codeOf, post, rawSocket, socketClient, watch } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { sharedPath } from '../support/outside.js'
import { afterEdit } from '../support/postgres/citus.js'
import { serveDatabase } from '../support/served.js'
import { AT_ONCE } from '../support/waiting.js'

const CHAINS = '{ chains { chain_name } }'
const ONE_CHAIN = { chains: [{ chain_name: 'l1' }] }

describe.skipIf(lacksRecordings())("Hasura's behaviour, on tour", () => {
  const served = serveDatabase('tour')
  const data = (query, variables?) => ask(served.origin, query, variables)
  const code = async (query, variables?) => codeOf(await post(served.origin, { query, variables }))
  const numbers = async (args) => (await data(`{ blocks(${args}) { block_num } }`)).blocks.map((row) => row.block_num)
  const theirSchema = () => sharedPath('public-data/chaingraph/read-schema.graphql')
  const ourSchema = async () => buildClientSchema(await data(getIntrospectionQuery()))
  const actions = () => expectedRows('tour', 'actions')
  const sequences = (rows) => rows.map((row) => row.global_sequence)

  describe('the schema', () => {
    test("is a superset of ChainGraph's", async () => {
      expect(findBreakingChanges(buildSchema(readFileSync(theirSchema(), 'utf8')), await ourSchema())).toEqual([])
    })

    test('describes every type, field, argument and value', async () => {
      const types = Object.values((await ourSchema()).getTypeMap()).filter(
        (type) => !type.name.startsWith('__') && !isSpecifiedScalarType(type),
      )
      const undescribed = types.flatMap((type) => {
        const fields = Object.values(type.getFields?.() ?? type.getValues?.() ?? {})
        const parts = [type, ...fields, ...fields.flatMap(({ args }) => args ?? [])]
        return parts.filter(({ description }) => !description).map(({ name }) => `${type.name}.${name}`)
      })
      expect(types.length).toBeGreaterThan(144)
      expect(undescribed).toEqual([])
    })

    test('has no keys and no mutations', async () => {
      const schema = await ourSchema()
      expect(Object.keys(schema.getTypeMap()).filter((name) => name.includes('api_users'))).toEqual([])
      expect(schema.getMutationType()).toBeNull()
      expect(await code('mutation { delete_blocks(where: {}) { affected_rows } }')).toBe('validation-failed')
    })

    test('answers every column, relationship and figure of every relation', async () => {
      const named = (type) => (type.ofType ? named(type.ofType) : type)
      const everything = (type, depth) =>
        Object.values(type.getFields()).flatMap(({ name, type, args }) => {
          if (!named(type).getFields) return name
          const limit = args.some((arg) => arg.name === 'limit') ? '(limit: 2)' : ''
          const isFigures = named(type).name.endsWith('_fields')
          return depth > 0 || isFigures ? `${name}${limit} { ${everything(named(type), depth - 1)} }` : []
        })
      const roots = Object.values((await ourSchema()).getQueryType().getFields())
      for (const { name, type } of roots.filter(({ name }) => !/__|_by_pk$/.test(name)))
        expect(await data(`{ ${name}(limit: 2) { ${everything(named(type), 1)} } }`)).toHaveProperty(name)
    })
  })

  describe('the table of behaviour', () => {
    test('null', async () => {
      expect(await numbers('where: null, limit: null, order_by: null')).toHaveLength(115)
      expect(await code('{ blocks(where: {producer: {_eq: null}}) { block_num } }')).toBe('validation-failed')
      expect(await code('{ actions(where: {account: {_in: ["bob"], _eq: null}}) { action } }')).toBe(
        'validation-failed',
      )
      for (const variables of [{}, { p: null }])
        expect(await code('query ($p: String) { blocks(where: {producer: {_eq: $p}}) { block_num } }', variables)).toBe(
          'validation-failed',
        )
    })

    test.each([
      ['{}', true],
      ['{_and: []}', true],
      ['{action: {_nin: []}}', true],
      ['{data: {_has_keys_all: []}}', true],
      ['{_or: []}', false],
      ['{action: {_in: []}}', false],
      ['{_not: {}}', false],
      ['{data: {_has_keys_any: []}}', false],
    ])('empty: %s is %s', async (where, holds) => {
      const { a } = await data(`{ a: actions_aggregate(where: ${where}) { aggregate { count } } }`)
      expect(a.aggregate.count).toBe(holds ? actions().length : 0)
    })

    test('coercion', async () => {
      const where = { block_num: { _in: '7' }, irreversible: { _eq: 'true' } }
      expect(await numbers('where: {block_num: {_in: "7"}, irreversible: {_eq: "true"}}')).toEqual([7])
      expect(await numbers('where: {_or: {block_num: {_lt: 3}}}, order_by: {block_num: desc}')).toEqual([2, 1])
      const found = await data('query ($w: blocks_bool_exp) { blocks(where: $w) { block_num } }', { w: where })
      expect(found).toEqual({ blocks: [{ block_num: 7 }] })
    })

    test('order', async () => {
      // Only the first block has no previous one.
      expect(await numbers('order_by: {previous: desc}, limit: 2')).toEqual([1, 115])
      expect(await numbers('order_by: {previous: asc}, offset: 113')).toEqual([115, 1])
      expect(await numbers('order_by: {previous: asc_nulls_first}, limit: 2')).toEqual([1, 2])
      expect(await numbers('order_by: {previous: desc_nulls_last}, offset: 113')).toEqual([2, 1])
      expect(await code('{ actions(distinct_on: action, order_by: {contract: asc}) { action } }')).toBe(
        'validation-failed',
      )
    })

    test('the keys of one order_by object sort as they are written', async () => {
      const field = (order) => `blocks(order_by: ${order}, limit: 1) { block_num }`
      const found = await data(
        `query ($o: [blocks_order_by!]) { a: ${field('{timestamp: desc, block_num: asc}')} b: ${field('$o')} }`,
        { o: { timestamp: 'desc', block_num: 'asc' } },
      )
      expect(found).toEqual({ a: [{ block_num: 115 }], b: [{ block_num: 115 }] })
    })

    test.each([
      ['data', '$.issuer', 'alice'],
      ['data', 'issuer', 'alice'],
      ['data', '.issuer', 'alice'],
      ['data', '$["issuer"]', 'alice'],
      ['authorization', '[0].actor', 'eosio.token'],
      ['data', 'no.such', null],
    ])('path: %s at %s', async (column, path, expected) => {
      const query = `query ($p: String) { a: actions_by_pk(chain: "l1", global_sequence: "44") { v: ${column}(path: $p) } }`
      expect(await data(query, { p: path })).toEqual({ a: { v: expected } })
    })

    test('times', async () => {
      const times = expectedRows('tour', 'blocks').map(({ timestamp }) => timestamp)
      const { blocks } = await data(`{ blocks(where: {timestamp: {_gte: "${times[50]}"}}) { timestamp } }`)
      expect(blocks.map(({ timestamp }) => timestamp)).toEqual(
        times.slice(50).map((time) => time.replace('.000Z', '+00:00').replace('.500Z', '.5+00:00')),
      )
    })

    test('aggregates', async () => {
      await served.query('UPDATE transactions SET cpu_usage_us = 2000000000')
      const found = await data(`{
        some: blocks_aggregate(order_by: {block_num: desc}, limit: 2, offset: 1) { aggregate { count sum { block_num } } nodes { block_num } }
        none: blocks_aggregate(where: {_or: []}) { aggregate { count max { block_num } avg { block_num } } }
        large: transactions_aggregate(limit: 3) { aggregate { sum { cpu_usage_us } } }
        chains(where: {blocks_aggregate: {count: {predicate: {_eq: 115}}}}, order_by: {blocks_aggregate: {max: {block_num: desc}}}) { chain_name }
      }`)
      expect(found).toEqual({
        some: { aggregate: { count: 2, sum: { block_num: 227 } }, nodes: [{ block_num: 114 }, { block_num: 113 }] },
        none: { aggregate: { count: 0, max: { block_num: null }, avg: { block_num: null } } },
        large: { aggregate: { sum: { cpu_usage_us: 6e9 } } },
        ...ONE_CHAIN,
      })
    })

    test('live queries', async () => {
      const client = socketClient(served.origin)
      const [quiet, changing] = [8, 9].map((n) =>
        watch(client, `subscription { b: blocks_by_pk(chain: "l1", block_num: ${n}) { producer } }`),
      )
      await expect.poll(quiet.last, AT_ONCE).toBeDefined()
      for (const producer of ['eosio', 'other', 'eosio']) {
        await served.query('UPDATE blocks SET producer = $1 WHERE block_num = 9', [producer])
        await afterEdit(served.query)
        await expect.poll(changing.last, AT_ONCE).toEqual({ b: { producer } })
      }
      expect(changing.results).toHaveLength(3)
      expect(quiet.results).toEqual([{ data: { b: { producer: 'eosio' } } }])
    })

    test('_stream', async () => {
      const client = socketClient(served.origin)
      const stream = (cursor, size) => {
        const seen = watch(
          client,
          `subscription { a: actions_stream(batch_size: ${size}, cursor: ${cursor}) { block_num } }`,
        )
        return () => seen.results.map((result) => result.data?.a.map((row) => row.block_num) ?? result)
      }
      const blocks = actions().map((row) => row.block_num)
      const byBlock = [...new Set(blocks)].map((block) => blocks.filter((one) => one === block))
      const [up, down] = [
        stream('{initial_value: {block_num: 16}}', 1),
        stream('{initial_value: {block_num: 16}, ordering: DESC}', 1),
      ]
      await expect.poll(up, AT_ONCE).toEqual(byBlock.filter(([block]) => block > 16))
      await expect.poll(down, AT_ONCE).toEqual(byBlock.filter(([block]) => block < 16).reverse())
      const two = watch(
        client,
        'subscription { blocks_stream(batch_size: 1, cursor: {initial_value: {block_num: 1, chain: ""}}) { chain } }',
      )
      await expect.poll(() => two.failure?.[0].extensions.code, AT_ONCE).toBe('validation-failed')
    })

    test.each([
      ['validation-failed', '{"query": "{ blocks { nothing } }"}'],
      ['validation-failed', '{"query": "{ blocks {"}'],
      ['validation-failed', '{"query": "{ chains { a: chain_id a: chain_name } }"}'],
      ['validation-failed', '{"query": "{ blocks(limit: 1) { chain } blocks(limit: 2) { chain } }"}'],
      ['validation-failed', '{"query": "{ chains { ...a } } fragment a on chains { ...a }"}'],
      ['parse-failed', '{"query": 7}'],
      ['invalid-json', '{'],
      ['data-exception', '{"query": "{ blocks(where: {timestamp: {_eq: \\"soon\\"}}) { chain } }"}'],
      ['data-exception', '{"query": "{ blocks(where: {producer: {_regex: \\"(\\"}}) { chain } }"}'],
    ])('errors: %s for %s', async (expected, body) => {
      const response = await fetch(`${served.origin}/v1/graphql`, { method: 'POST', body })
      const text = await response.text()
      expect([response.status, codeOf(JSON.parse(text))]).toEqual([200, expected])
      expect(text).not.toMatch(/SELECT|public\.|\.[jt]s:/)
    })

    test('errors: an array body is a batch', async () => {
      const [first, second] = await post(served.origin, [{ query: CHAINS }, { query: 7 }])
      expect([first.data, codeOf(second)]).toEqual([ONE_CHAIN, 'parse-failed'])
    })

    test('access', async () => {
      const closed = await startApiOn(served.url, { HASURA_GRAPHQL_ADMIN_SECRET: 'sesame' })
      const guests = await startApiOn(served.url, { ADMIN_SECRET: 'sesame', HASURA_GRAPHQL_UNAUTHORIZED_ROLE: 'guest' })
      const answers = (headers) =>
        Promise.all(
          [served, closed, guests].map(
            async ({ origin }) => codeOf(await post(origin, { query: CHAINS }, headers)) ?? 'ok',
          ),
        )
      expect(await answers({})).toEqual(['ok', 'access-denied', 'ok'])
      expect(await answers({ 'x-hasura-admin-secret': 'sesame' })).toEqual(['ok', 'ok', 'ok'])
      expect(await answers({ 'x-hasura-admin-secret': 'sesam' })).toEqual(['ok', 'access-denied', 'access-denied'])
      expect(await answers({ 'x-chaingraph-api-key': 'unknown' })).toEqual(['ok', 'access-denied', 'ok'])
    })
  })

  describe('real clients', () => {
    test("genql, generated from ChainGraph's schema, in each shape that apps use", async () => {
      const folder = scratchFolder()
      const genql = fileURLToPath(new URL('../../node_modules/.bin/genql', import.meta.url))
      await promisify(execFile)(genql, ['--schema', theirSchema(), '--output', folder])
      const { createClient, generateSubscriptionOp } = await import(`${folder}/index.ts`)
      const client = createClient({ url: `${served.origin}/v1/graphql`, headers: { 'x-chaingraph-api-key': 'any' } })
      const rowsWhere = (where) => ({ table_rows: { __args: { where }, __scalar: true } })
      const rows = expectedRows('tour', 'table_rows')
      const datas = (some) => some.map((row) => row.data)

      const label = { chain: 'l1', contract: 'eosio.token', table: 'stat', primary_key: '5462355' }
      const byLabel = await client.query(
        rowsWhere(Object.fromEntries(Object.entries(label).map(([key, _eq]) => [key, { _eq }]))),
      )
      expect(byLabel.table_rows).toMatchObject([{ ...label, data: { issuer: 'alice' } }])

      const byData = await client.query(rowsWhere({ data: { _contains: { miner: 'carol' } } }))
      expect(byData.table_rows).toHaveLength(rows.filter(({ data }) => data.miner === 'carol').length)
      expect(byData.table_rows).not.toEqual([])

      const { query, variables } = generateSubscriptionOp(
        rowsWhere({ scope: { _eq: 'bob' }, contract: { _in: ['eosio.token', 'none'] }, table: { _in: ['accounts'] } }),
      )
      const seen = watch(socketClient(served.origin, { headers: { 'x-chaingraph-api-key': 'any' } }), query, variables)
      await expect
        .poll(() => new Set(datas(seen.last()?.table_rows ?? [{}])), AT_ONCE)
        .toEqual(new Set(datas(rows.filter((row) => row.scope === 'bob' && row.contract === 'eosio.token'))))

      const history = await client.query({
        actions: {
          __args: {
            where: { data: { _contains: { from: 'alice' } }, transaction: { block_num: { _gte: 16 } } },
            order_by: [{ transaction: { block_num: 'desc' } }],
            limit: 10_000,
          },
          __scalar: true,
          transaction: { block_num: true },
        },
      })
      expect(history.actions.map((row) => [row.global_sequence, row.transaction.block_num])).toEqual(
        actions()
          .filter((row) => row.data.from === 'alice' && row.block_num >= 16)
          .map((row) => [row.global_sequence, row.block_num])
          .reverse(),
      )
    })

    test('urql', async () => {
      const sockets = socketClient(served.origin)
      const forwardSubscription = (request) => ({
        subscribe: (sink) => ({ unsubscribe: sockets.subscribe(request, sink) }),
      })
      const url = `${served.origin}/v1/graphql`
      const urql = new Client({ url, exchanges: [fetchExchange, subscriptionExchange({ forwardSubscription })] })
      const overEvents = new Client({ url, exchanges: [fetchExchange], fetchSubscriptions: true })
      expect((await urql.query(CHAINS, {})).data).toEqual(ONE_CHAIN)
      for (const client of [urql, overEvents]) {
        const results = []
        const { unsubscribe } = client
          .subscription(`subscription ${CHAINS}`, {})
          .subscribe(({ data }) => results.push(data))
        await expect.poll(() => results, AT_ONCE).toEqual([ONE_CHAIN])
        unsubscribe()
      }
    })

    test('JSON as text/plain to /, GET, and a preflight', async () => {
      const headers = { 'content-type': 'text/plain' }
      const posted = await fetch(served.origin, { method: 'POST', headers, body: JSON.stringify({ query: CHAINS }) })
      const got = await fetch(`${served.origin}/?${new URLSearchParams({ query: CHAINS })}`)
      expect([await posted.json(), await got.json()]).toEqual([{ data: ONE_CHAIN }, { data: ONE_CHAIN }])
      expect(posted.headers.get('access-control-allow-origin')).toBe('*')
      const preflight = await fetch(`${served.origin}/v1/graphql`, {
        method: 'OPTIONS',
        headers: { origin: 'https://app.example', 'access-control-request-headers': 'x-chaingraph-api-key' },
      })
      expect(preflight.headers.get('access-control-allow-headers')).toContain('x-chaingraph-api-key')
    })

    test('the legacy protocol', async () => {
      const { subscribe, messages } = await rawSocket(served.origin, 'graphql-ws')
      subscribe('1', `subscription ${CHAINS}`)
      await expect
        .poll(() => messages, AT_ONCE)
        .toEqual([{ type: 'connection_ack' }, { type: 'ka' }, { id: '1', type: 'data', payload: { data: ONE_CHAIN } }])
    })

    test('fragments, directives, and definitions that go unused', async () => {
      const text = `($no: Boolean!, $unused: Int) { chains @skip(if: $no) { ...name chain_id @include(if: $no) ... { __typename } } }
        fragment name on chains { name: chain_name } fragment unused on chains { chain_id }`
      const expected = { chains: [{ name: 'l1', __typename: 'chains' }] }
      expect(await data(`query ${text}`, { no: false })).toEqual(expected)
      await expect
        .poll(watch(socketClient(served.origin), `subscription ${text}`, { no: false }).last, AT_ONCE)
        .toEqual(expected)
    })
  })

  describe('where we differ', () => {
    test('ids match in either case, and sequences compare as numbers', async () => {
      const { block_id } = expectedRows('tour', 'blocks')[4]
      expect(await numbers(`where: {block_id: {_eq: "${block_id.toUpperCase()}"}}`)).toEqual([5])
      const found = await data(
        '{ actions(where: {global_sequence: {_gt: "99", _lt: "18446744073709551615"}}) { global_sequence } }',
      )
      expect(sequences(found.actions)).toEqual(sequences(actions()).filter((sequence) => Number(sequence) > 99))
    })

    test('an account has its history, newest first, and an action its relatives', async () => {
      const involves = (row, who) =>
        [row.contract, ...row.notified, ...row.authorization.map(({ actor }) => actor)].includes(who)
      const of = (test) => sequences(actions().filter(test)).reverse()
      const found = await data(`{
        either: actions(where: {account: {_in: ["alice", "bob"]}}, limit: 9, offset: 3) { global_sequence }
        both: actions(where: {_and: [{account: {_eq: "alice"}}, {account: {_eq: "bob"}}]}) { global_sequence }
        relay: actions_by_pk(chain: "l1", global_sequence: "2758") { children { global_sequence parent_action { action } } }
      }`)
      expect(sequences(found.either)).toEqual(of((row) => involves(row, 'alice') || involves(row, 'bob')).slice(3, 12))
      expect(sequences(found.both)).toEqual(of((row) => involves(row, 'alice') && involves(row, 'bob')))
      expect(found.both).not.toEqual([])
      expect(found.relay.children).toEqual(
        actions()
          .filter((row) => row.parent === '2758')
          .map(({ global_sequence }) => ({ global_sequence, parent_action: { action: 'relay' } })),
      )
    })
  })
})
