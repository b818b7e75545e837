import { describe, expect, test } from 'vitest'
import { isoTime } from '../../src/graphql/model/times.js'
import { PartitionMaker } from '../../src/store/partitions/partitions.js'
import { ask, codeOf, post, socketClient, watch } from '../support/clients.js'
import { serveDatabase } from '../support/served.js'
import { AT_ONCE } from '../support/waiting.js'

const TYPED_ABI = {
  version: 'eosio::abi/1.1',
  structs: [{ name: 'sale', base: '', fields: [{ name: 'ends', type: 'time_point' }] }],
  tables: [{ name: 'sales', type: 'sale' }],
  actions: [],
  types: [],
  variants: [],
}
const TIMES = ['2020-01-15T00:00:00.000', '2020-01-15T12:34:56.500', '2999-01-01T00:00:00.000']

// Blocks and sales 1 to 3 have the three times. Blocks of the present go to l2, since a chain's times must rise.
const served = serveDatabase(async ({ query, database }) => {
  await query(`
    INSERT INTO chains VALUES ('l1', '01'), ('l2', '02');
    INSERT INTO internal.progress (chain, partition_size) VALUES ('l1', 1000), ('l2', 1000);
    INSERT INTO manifests VALUES (gen_random_uuid(), 'app');
    INSERT INTO whitelists (app_id, chain, contract, tables) SELECT app_id, 'l1', 'shop', '["*"]' FROM manifests;
    INSERT INTO internal.abi_versions (chain, contract, block_num, global_sequence, raw, abi_hash, abi, tables)
    VALUES ('l1', 'shop', 1, 1, 'x', '', '${JSON.stringify(TYPED_ABI)}', '{sales}')`)
  for (const chain of ['l1', 'l2']) await new PartitionMaker(database, chain, 1000).ensure({ first: 1, last: 9 })
  const times = `unnest('{${TIMES}}'::text[]) WITH ORDINALITY times (at, n)`
  await query(`
    INSERT INTO blocks SELECT 'l1', n, '', NULL, (at || 'Z')::timestamptz, 'p' || n % 2 FROM ${times};
    INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data, block_num)
    SELECT 'l1', 'shop', 'sales', '', n, '', jsonb_build_object('ends', at), n FROM ${times};
    INSERT INTO actions (chain, block_num, global_sequence, transaction_id, contract, action, notified, data)
    VALUES ('l1', 1, 7, 'ab', 'shop', 'buy', '{alice,bob}', '{"from": "alice", "Hello world!": [1]}')`)
})
/** The block numbers of the field `a`, or the error's code. */
const outcome = async (body, headers?) => {
  const result = await post(served.origin, body, headers)
  return codeOf(result) ?? result.data.a.map((row) => row.block_num)
}

test('an action is found by its transaction_id, though it was put in with no row of transactions', async () => {
  expect(await outcome({ query: '{ a: actions(where: {transaction_id: {_eq: "ab"}}) { block_num } }' })).toEqual([1])
})

describe('times', () => {
  test.each([
    ['now()', [1, 2]],
    ['now', [1, 2]],
    ['today', [1, 2]],
    ['2020-01-15', [1]],
    ['2020-01-15T12:34', [1]],
    ['2020-01-15T12:34:56.5', [1, 2]],
    ['2020-01-15 12:34:56.5+00', [1, 2]],
    ['2020-01-15T14:34:56+0200', [1]],
    ['2020-01-15T07:34:56.500000-05:00', [1, 2]],
    ['2020-01-15 12:35:00 UTC', [1, 2]],
    ['2020-02-30', 'data-exception'],
    ['1579091696', 'data-exception'],
    ["now() - interval '1 day'", 'data-exception'],
  ])('up to %s is %o, in a column and in typed data', async (time, expected) => {
    for (const field of [
      `blocks(where: {timestamp: {_lte: "${time}"}})`,
      `rows_shop__sales(where: {data: {ends: {_lte: "${time}"}}})`,
    ])
      expect(await outcome({ query: `{ a: ${field} { block_num } }` }), field).toEqual(expected)
  })

  test('an offset may move the day', () => expect(isoTime('2020-03-01T00:30+01')).toBe('2020-02-29T23:30:00.000'))

  test('a query or a live query with now() follows the clock, with no commit', async () => {
    const query = '{ a: blocks(where: {timestamp: {_lt: "now()"}, block_num: {_eq: 4}}) { block_num } }'
    await served.query(`INSERT INTO blocks VALUES ('l2', 4, '', NULL, now() + interval '1.5 s', 'p0')`)
    const seen = watch(socketClient(served.origin), `subscription ${query}`)
    await expect.poll(() => outcome({ query }), { ...AT_ONCE, interval: 100 }).toEqual([4])
    await expect.poll(seen.last, AT_ONCE).toEqual({ a: [{ block_num: 4 }] })
    await served.query('DELETE FROM blocks WHERE block_num = 4')
  })

  test('a stream from now() gives a row that is stored after its time has passed', async () => {
    const client = socketClient(served.origin)
    const seen = watch(
      client,
      `subscription { a: blocks_stream(
        batch_size: 9, cursor: {initial_value: {timestamp: "now()"}}, where: {block_num: {_eq: 5}}) { block_num } }`,
    )
    // A connection's requests are taken in order.
    await expect.poll(watch(client, '{ chains { chain_name } }').last, AT_ONCE).toBeDefined()
    await served.query(`INSERT INTO blocks VALUES ('l2', 5, '', NULL, now(), 'p1')`)
    await expect.poll(seen.last, AT_ONCE).toEqual({ a: [{ block_num: 5 }] })
    await served.query('DELETE FROM blocks WHERE block_num = 5')
  })
})

test.each([
  ['blocks(limit: "1", offset: "1")', [2]],
  ['blocks(where: {block_num: {_in: ["1", 3]}})', [1, 3]],
  ['blocks(order_by: [{producer: asc_nulls_first}, {}, {block_num: desc, chain: null}])', [2, 3, 1]],
  ['actions(where: {notified: {_contains: "{bob,alice}"}})', [1]],
  ['actions(where: {notified: {_contains: "bob"}})', [1]],
  ['actions(where: {notified: {_eq: "{alice"}})', 'data-exception'],
  ['actions(where: {data: {_cast: {String: {_ilike: "%ALICE%"}}}})', [1]],
  ['actions(where: {data: {_at: {path: "from", _in: ["bob", "alice"]}}})', [1]],
  [`actions(where: {data: {_at: {path: ["to", "['Hello world!']"], _in: "1.0", sum: {_gte: "1"}}}})`, [1]],
  [`actions(where: {data: {_at: {path: "['Hello world!'][0]", number: {_gt: "0.5", _lt: "10"}}}})`, [1]],
  ['actions(where: {data: {_at: {path: "from", text: {_ilike: "ALI%", _gt: "B"}}}})', [1]],
  ['actions(where: {data: {_at: {path: "from", number: {_gte: "0"}}}})', []],
  ['actions(where: {data: {_at: {path: "absent"}}})', []],
  ['actions(where: {data: {_at: {path: "from", _in: null}}})', 'validation-failed'],
  ['actions(where: {data: {_at: {path: "$.from ? (@ > 1)"}}})', 'validation-failed'],
  ['actions(where: {global_sequence: {_gt: 1}})', 'validation-failed'],
  ['actions(where: {data: {_jsonb_path_exists: "$.from"}})', 'validation-failed'],
  ['blocks(where: {block_num: {_eq: "1.5"}})', 'validation-failed'],
  ['blocks(where: {block_num: {_in: "{1,2}"}})', 'validation-failed'],
  ['blocks(order_by: {block_num: "desc"})', 'validation-failed'],
])('%s gives %o', async (field, expected) => {
  expect(await outcome({ query: `{ a: ${field} { block_num } }` })).toEqual(expected)
})

test('paths, counts, and a variable inside JSON', async () => {
  const found = await ask(
    served.origin,
    `query ($who: String = "alice") {
      actions(where: {data: {_contains: {from: $who}}}) { data(path: "['Hello world!'][0]") }
      blocks_aggregate { aggregate { count(columns: [producer, chain], distinct: true) } } }`,
  )
  expect(found).toEqual({ actions: [{ data: 1 }], blocks_aggregate: { aggregate: { count: 2 } } })
})

describe('requests', () => {
  const FIRST = 'query first($n: Int = 1) { a: blocks(limit: $n) { block_num } }'
  const TWO = `query other { __typename } ${FIRST}`
  const extensions = { persistedQuery: { version: 1, sha256Hash: 'ab' } }

  test.each([
    [{ query: FIRST, variables: null, operationName: null }, [1]],
    [{ query: FIRST, variables: '', operationName: '' }, [1]],
    [{ query: FIRST, variables: '{"n": 2}' }, [1, 2]],
    [{ query: FIRST, variables: { n: '2', undeclared: 0 } }, [1, 2]],
    [{ query: FIRST, variables: '{n' }, 'invalid-json'],
    [{ query: FIRST, extensions }, [1]],
    [{ query: TWO, operationName: 'first' }, [1]],
    [{ query: TWO }, 'validation-failed'],
    [{ query: 'query @cached { a: blocks(limit: 1) { block_num } }' }, [1]],
    [{ query: 'query ($t: Int) @cached(ttl: $t, refresh: false) { a: blocks(limit: 1) { block_num } }' }, [1]],
    [{ query: 'query @cached(ttl: soon) { a: blocks { block_num } }' }, 'validation-failed'],
  ])('%j gives %o', async (body, expected) => {
    expect(await outcome(body, { 'x-hasura-role': 'user' })).toEqual(expected)
  })

  test('a hash in place of the query gets the words at which clients send the query', async () => {
    const byGet = await fetch(`${served.origin}/?${new URLSearchParams({ extensions: JSON.stringify(extensions) })}`)
    for (const { errors } of [await post(served.origin, { extensions }), await byGet.json()])
      expect(errors[0].message).toBe('PersistedQueryNotSupported')
  })

  test('@cached(refresh: true) reads the database', async () => {
    const read = (refresh) =>
      ask(served.origin, `query @cached(refresh: ${refresh}) { table_rows(limit: 1) { payer } }`)
    expect(await read(false)).toEqual({ table_rows: [{ payer: null }] })
    await served.query(`BEGIN; SET LOCAL shipgraph.writer = on; UPDATE table_rows SET payer = 'unheard'; COMMIT`)
    expect(await read(true)).toEqual({ table_rows: [{ payer: 'unheard' }] })
  })
})
