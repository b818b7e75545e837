import { Serialize } from 'eosjs'
import { buildClientSchema, getIntrospectionQuery, getNamedType, isObjectType, printSchema } from 'graphql'
import { describe, expect, test } from 'vitest'
import { runCli } from '../../support/cli.js'
import { ask, codeOf, post, socketClient, watch } from '../../support/clients.js'
import { expectedRows, lacksRecordings, recordingInfo, testReplay } from '../../support/node/recordings.js'
import { beforeSuite, serveDatabase } from '../../support/served.js'
import { SOON } from '../../support/waiting.js'
import { expectFoldAt, range } from './fold.js'

const selectionOf = (type) =>
  isObjectType(type)
    ? `{ ${Object.values(type.getFields()).map((field) => `${field.name} ${selectionOf(getNamedType(field.type))}`)} }`
    : ''

/** What a typed field owes for stored data, by eosjs's reading of the ABI. Only the names come from our schema. */
function owed(value, abiType, graphqlType) {
  const type = abiType.aliasOfName ? undefined : (abiType.optionalOf ?? abiType.extensionOf)
  if (value === undefined || value === null) return null
  if (type) return owed(value, type, graphqlType)
  if (graphqlType.name === 'jsonb') return value
  if (abiType.arrayOf) return Array.isArray(value) ? value.map((one) => owed(one, abiType.arrayOf, graphqlType)) : null
  if (abiType.name === 'asset') {
    const [, amount, fraction = '', symbol] = /^(-?\d+(?:\.(\d+))?) (.*)$/s.exec(value)
    return { text: value, amount, symbol, precision: fraction.length }
  }
  if (!isObjectType(graphqlType)) return graphqlType.name === 'Float' && typeof value === 'string' ? null : value
  const fieldsOf = (struct) => (struct ? [...fieldsOf(struct.base), ...struct.fields] : [])
  const ours = Object.values(graphqlType.getFields())
  expect(ours).toHaveLength(fieldsOf(abiType).length)
  return Object.fromEntries(
    fieldsOf(abiType).map(({ name, type }, index) => [
      ours[index].name,
      owed(Object.hasOwn(value, name) ? value[name] : undefined, type, getNamedType(ours[index].type)),
    ]),
  )
}

describe.skipIf(lacksRecordings())('typed fields on tour', () => {
  const served = serveDatabase('tour')
  const data = (query, variables?) => ask(served.origin, query, variables)
  const introspect = async () => buildClientSchema(await data(getIntrospectionQuery()))
  const abis = new Map()
  beforeSuite(async (cleanUp) => {
    const { rpcUrl } = await testReplay('tour', {}, cleanUp)
    for (const account_name of recordingInfo('tour').contracts) {
      const body = JSON.stringify({ account_name })
      const answer = await fetch(`${rpcUrl}/v1/chain/get_abi`, { method: 'POST', body })
      abis.set(account_name, (await answer.json()).abi)
    }
  })

  test.each([
    ['rows', 'table_rows', 'table', ['scope', 'row_key']],
    ['actions', 'actions', 'action', ['global_sequence']],
  ])('all decoded %s agree with the recording', async (prefix, relation, column, key) => {
    const roots = (await introspect()).getQueryType().getFields()
    const expected = expectedRows('tour', relation)
    const idOf = (row) => key.map((name) => row[name]).join()
    const asJson = new Set()
    let compared = 0
    for (const [contract, abi] of [...abis].filter(([, abi]) => abi)) {
      const types = Serialize.getTypesFromAbi(Serialize.createInitialTypes(), abi)
      for (const { name, type } of abi[`${column}s`]) {
        const root = `${prefix}_${contract}__${name}`.replaceAll('.', '_')
        const dataType = getNamedType(getNamedType(roots[root].type).getFields().data.type)
        if (!isObjectType(dataType)) asJson.add(types.get(type).fields.length)
        const { found } = await data(`{ found: ${root} { ${key} data ${selectionOf(dataType)} } }`)
        const own = expected.filter((row) => row.contract === contract && row[column] === name)
        expect(Object.fromEntries(found.map((row) => [idOf(row), row.data])), root).toEqual(
          Object.fromEntries(own.map((row) => [idOf(row), owed(row.data, types.get(type), dataType)])),
        )
        compared += own.filter(({ decoded }) => decoded).length
      }
    }
    expect(compared).toBe(expected.filter(({ decoded }) => decoded).length)
    expect([...asJson].filter((fields) => fields > 0)).toEqual([])
  })

  test('only variants and types that recur fall back to JSON', async () => {
    const fields = Object.values((await introspect()).getType('actions_puppet__shapes_data').getFields())
    expect(fields.filter(({ type }) => String(type) === 'jsonb').map(({ name }) => name)).toEqual(['pick', 'picks'])
  })

  test("each token's balances sum to its supply", async () => {
    const stats = expectedRows('tour', 'table_rows').filter(({ table }) => table === 'stat')
    expect(stats.length).toBeGreaterThan(1)
    for (const [amount, symbol] of stats.map((row) => row.data.supply.split(' '))) {
      const { all } = await data(`{
        all: rows_eosio_token__accounts_aggregate(where: {data: {balance: {symbol: {_eq: "${symbol}"}}}}) {
          aggregate { sum { data { balance { amount } } } } } }`)
      expect(all.aggregate.sum.data.balance.amount, symbol).toBe(amount)
    }
  })

  test.each(['i8', 'u32', 'i64', 'u64', 'i128', 'u128'])('%s compares, sorts and sums as a number', async (field) => {
    const values = expectedRows('tour', 'actions')
      .filter(({ action, decoded }) => action === 'numbers' && decoded)
      .map((row) => row.data[field])
      .sort((a, b) => (BigInt(a) < BigInt(b) ? -1 : 1))
    const { above, all } = await data(`{
      above: actions_puppet__numbers(where: {data: {${field}: {_gt: ${JSON.stringify(values[0])}}}}, order_by: {data: {${field}: desc}}) { data { ${field} } }
      all: actions_puppet__numbers_aggregate { aggregate { sum { data { ${field} } } } } }`)
    expect(above.map((row) => row.data[field])).toEqual(values.slice(1).reverse())
    expect(BigInt(all.aggregate.sum.data[field])).toBe(values.reduce((sum, value) => sum + BigInt(value), 0n))
  })

  test('times compare as times, in any zone and outside the calendar', async () => {
    const times = [
      '-9223372036854775808',
      '1969-12-31T23:59:59.000',
      '2026-02-03T04:05:06.789',
      '253402300800000000',
      '9223372036854775807',
    ]
    await served.query(
      `INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data)
       SELECT 'times', 'puppet', 'values', '', 9 - place, '', jsonb_build_object('tp', tp) FROM unnest($1::text[]) WITH ORDINALITY t (tp, place)`,
      [times],
    )
    const after = async (time) => {
      const where = `{chain: {_eq: "times"}, data: {tp: {_gte: "${time}"}}}`
      const { rows } = await data(
        `{ rows: rows_puppet__values(where: ${where}, order_by: {data: {tp: asc}}) { data { tp } } }`,
      )
      return rows.map((row) => row.data.tp)
    }
    expect(await after(times[0])).toEqual(times)
    expect(await after('2026-02-03T05:05:06.789+01:00')).toEqual(times.slice(2))
    expect(await after('2026-02-03T04:05:06.790')).toEqual(times.slice(3))
    expect(await after(times[4])).toEqual(times.slice(4))
    await served.query(`DELETE FROM table_rows WHERE chain = 'times'`)
  })

  test("names that JavaScript's objects have work in variables", async () => {
    const query =
      'query ($where: actions_puppet__oddnames_bool_exp) { odd: actions_puppet__oddnames(where: $where) { block_num } }'
    expect((await data(query, { where: { data: { with_space: { _eq: 2 } } } })).odd).toEqual([{ block_num: 30 }])
    expect((await data(query, { where: { data: { constructor: { _eq: 2 } } } })).odd).toEqual([])
  })

  test('rows of another chain give null for what does not fit, in results, filters, order and sums', async () => {
    const misfits = [
      7,
      'text',
      [],
      null,
      {},
      { balance: 5 },
      { balance: 'many EOS' },
      { balance: { amount: '1' } },
      { balance: ['1.0 A'] },
    ]
    const numbers = {
      i8: 128,
      u64: '-1',
      u32: 1.5,
      i128: '9'.repeat(200),
      flag: 'true',
      f64: {},
      f128: 'F'.repeat(5000),
    }
    await served.query(
      `INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data)
       SELECT 'other', 'eosio.token', 'accounts', '', place, '', data FROM jsonb_array_elements($1) WITH ORDINALITY t (data, place)
       UNION ALL SELECT 'other', 'puppet', 'numbers', '', 1, '', $2`,
      [JSON.stringify([...misfits, { balance: '2.50 GOLD' }]), numbers],
    )
    const other = 'chain: {_eq: "other"}'
    const found = await data(`{
      all: rows_eosio_token__accounts(where: {${other}}, order_by: {data: {balance: {amount: asc}}}) { data { balance { text } } }
      named: rows_eosio_token__accounts(where: {${other}, data: {balance: {text: {_is_null: false}}}}) { row_key }
      sum: rows_eosio_token__accounts_aggregate(where: {${other}}) { aggregate { sum { data { balance { amount } } } } }
      numbers: rows_puppet__numbers(where: {${other}}) { data { ${Object.keys(numbers)} } } }`)
    expect(found.all.map((row) => row.data?.balance ?? null)).toEqual([
      { text: '2.50 GOLD' },
      ...misfits.map(() => null),
    ])
    expect(found.named).toHaveLength(1)
    expect(found.sum.aggregate.sum.data.balance.amount).toBe('2.50')
    expect(Object.values(found.numbers[0].data)).toEqual(Object.keys(numbers).map(() => null))
    await served.query(`DELETE FROM table_rows WHERE chain = 'other'`)
  })

  test('a typed subscription sees a change to its table', async () => {
    const seen = watch(
      socketClient(served.origin),
      `subscription {
      rows_eosio_token__accounts(where: {data: {balance: {symbol: {_eq: "NEW"}, amount: {_gt: "100"}}}}) { scope } }`,
    )
    await expect.poll(seen.last, SOON).toEqual({ rows_eosio_token__accounts: [] })
    await served.query(`INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data) VALUES
      ('other', 'eosio.token', 'accounts', 'rich', 1, '', '{"balance": "100.01 NEW"}'),
      ('other', 'eosio.token', 'accounts', 'poor', 1, '', '{"balance": "99.00 NEW"}')`)
    await expect.poll(seen.last, SOON).toEqual({ rows_eosio_token__accounts: [{ scope: 'rich' }] })
    await served.query(`DELETE FROM table_rows WHERE chain = 'other'`)
  })

  test('`shipgraph schema` prints the schema that is served', async () => {
    const { stdout } = await runCli(['schema'], { env: { PG_DATABASE_URL: served.url } })
    expect(stdout).toBe(`${printSchema(await introspect())}\n`)
    expect(stdout).toContain('rows_mining_game__miners_aggregate(')
  })

  test('at_block equals a fold of the deltas at every block', () => expectFoldAt(served.origin, 'tour', range(1, 115)))

  test('at_block serves typed fields and aggregates, and refuses a block to come', async () => {
    const issued = expectedRows('tour', 'table_deltas').filter(({ table }) => table === 'stat')
    for (const { block_num, data: row } of issued.filter((row) => Number.parseFloat(row.data.supply) > 0)) {
      const [amount, symbol] = row.supply.split(' ')
      const { all } = await data(`{
        all: rows_eosio_token__accounts_aggregate(at_block: ${block_num}, where: {data: {balance: {symbol: {_eq: "${symbol}"}}}}) {
          aggregate { sum { data { balance { amount } } } } } }`)
      expect(all.aggregate.sum.data.balance.amount).toBe(amount)
    }
    const query = '{ table_rows_aggregate(at_block: 116) { aggregate { count } } }'
    expect(codeOf(await post(served.origin, { query }))).toBe('history-incomplete')
  })
})
