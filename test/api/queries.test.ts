import { readFileSync } from 'node:fs'
import fc from 'fast-check'
import { buildClientSchema, buildSchema, findBreakingChanges, getIntrospectionQuery } from 'graphql'
import { describe, expect, test } from 'vitest'
import { SOON } from '../support/indexing.js'
import { sharedPath } from '../support/outside.js'
import { expectedRows, lacksRecordings } from '../support/recordings.js'
import { ask, codeOf, post, serveRecording } from '../support/served.js'

describe.skipIf(lacksRecordings())('queries on tour', () => {
  const served = serveRecording('tour', { MAX_RESULT_ROWS: '3000' })
  const data = (query, variables?) => ask(served.origin, query, variables)
  const code = async (query, variables?) => codeOf(await post(served.origin, { query, variables }))
  const count = async (where) => (await data(`{ blocks(where: ${where}) { block_num } }`)).blocks.length

  test("the schema is a superset of ChainGraph's", async () => {
    const theirs = buildSchema(readFileSync(sharedPath('public-data/chaingraph/read-schema.graphql'), 'utf8'))
    expect(findBreakingChanges(theirs, buildClientSchema(await data(getIntrospectionQuery())))).toEqual([])
  })

  test('null, empty and coerced values', async () => {
    for (const where of ['null', '{}', '{_and: []}', '{block_num: {_nin: []}}'])
      expect(await count(where), where).toBe(115)
    for (const where of ['{_or: []}', '{_not: {}}', '{block_num: {_in: []}}']) expect(await count(where), where).toBe(0)
    expect(await count('{block_num: {_in: "7"}, irreversible: {_eq: "true"}}')).toBe(1)
    expect(await code('{ blocks(where: {producer: {_eq: null}}) { block_num } }')).toBe('validation-failed')
    expect(await code('query ($p: String) { blocks(where: {producer: {_eq: $p}}) { block_num } }')).toBe(
      'validation-failed',
    )
    const keys = await data(
      `query ($n: Int) { all: actions(where: {data: {_has_keys_all: []}}, limit: $n) { action } any: actions(where: {data: {_has_keys_any: []}}) { action } }`,
      { n: '2' },
    )
    expect([keys.all.length, keys.any.length]).toEqual([2, 0])
  })

  test('paths, times, ids, nulls in order, fragments and directives', async () => {
    const block = expectedRows('tour', 'blocks')[0]
    const found = await data(`{
      a: actions_by_pk(chain: "l1", global_sequence: "44") { ...parts chain @skip(if: true) }
      blocks(where: {block_id: {_eq: "${block.block_id.toUpperCase()}"}}) { timestamp chian { chain_name } __typename }
      first: blocks(order_by: {previous: desc}, limit: 1) { previous }
    } fragment parts on actions { a: data(path: "$.issuer") b: authorization(path: "[0][\\"actor\\"]") c: data(path: "no.such") }`)
    expect(found).toEqual({
      a: { a: 'alice', b: 'eosio.token', c: null },
      blocks: [{ timestamp: '2026-01-01T00:00:00+00:00', chian: { chain_name: 'l1' }, __typename: 'blocks' }],
      first: [{ previous: null }],
    })
    expect(await code('{ actions(distinct_on: action, order_by: {contract: asc}) { action } }')).toBe(
      'validation-failed',
    )
  })

  test('aggregates apply limit first, and are null over nothing', async () => {
    const found = await data(`{
      some: blocks_aggregate(order_by: {block_num: desc}, limit: 2, offset: 1) { aggregate { count sum { block_num } } nodes { block_num } }
      none: blocks_aggregate(where: {_or: []}) { aggregate { count max { block_num } } }
      chains(where: {blocks_aggregate: {count: {predicate: {_eq: 115}}}}, order_by: {blocks_aggregate: {max: {block_num: desc}}}) { chain_name }
    }`)
    expect(found).toEqual({
      some: { aggregate: { count: 2, sum: { block_num: 227 } }, nodes: [{ block_num: 114 }, { block_num: 113 }] },
      none: { aggregate: { count: 0, max: { block_num: null } } },
      chains: [{ chain_name: 'l1' }],
    })
  })

  test('account history and relationships', async () => {
    const all = expectedRows('tour', 'actions')
    const involves = (row, who) =>
      [row.contract, ...row.notified, ...row.authorization.map(({ actor }) => actor)].some((name) => who.includes(name))
    const sequences = (rows) => rows.map((row) => row.global_sequence)
    const found = await data(`{
      one: actions(where: {account: {_eq: "carol"}}) { global_sequence }
      two: actions(where: {account: {_in: ["alice", "bob"]}}, limit: 9, offset: 3) { global_sequence }
      not: actions(where: {_not: {account: {_eq: "puppet"}}}) { global_sequence }
      late: actions(where: {transaction: {block_num: {_gte: 70}}}, order_by: {transaction: {block_num: desc}}) { global_sequence }
      relay: actions_by_pk(chain: "l1", global_sequence: "2758") { children { global_sequence parent_action { action } } }
    }`)
    expect(sequences(found.one)).toEqual(sequences(all.filter((row) => involves(row, ['carol']))).reverse())
    expect(sequences(found.two)).toEqual(
      sequences(all.filter((row) => involves(row, ['alice', 'bob'])))
        .reverse()
        .slice(3, 12),
    )
    expect(sequences(found.not)).toEqual(sequences(all.filter((row) => !involves(row, ['puppet']))))
    expect(sequences(found.late)).toEqual(sequences(all.filter((row) => row.block_num >= 70)).reverse())
    expect(found.relay.children).toEqual(
      all
        .filter((row) => row.parent === '2758')
        .map(({ global_sequence }) => ({ global_sequence, parent_action: { action: 'relay' } })),
    )
  })

  test('random queries equal an evaluation in memory', async () => {
    const all = expectedRows('tour', 'actions')
    const columns = ['contract', 'action', 'block_num', 'action_ordinal', 'global_sequence', 'parent']
    const compare = (a, b) => (/^\d+$/.test(a) ? Number(a) - Number(b) : Number(a > b) - Number(a < b))
    const tests = { _eq: (c) => c === 0, _neq: (c) => c !== 0, _gt: (c) => c > 0, _lte: (c) => c <= 0 }
    const leaf = fc.tuple(
      fc.constantFrom(...columns),
      fc.constantFrom(...Object.keys(tests)),
      fc.constantFrom(...all.slice(0, 150), ...all.slice(-80)),
    )
    const { where } = fc.letrec((tie) => ({
      where: fc.oneof(
        { maxDepth: 3 },
        leaf.map(([column, operator, row]) => ({ [column]: { [operator]: row[column] } })),
        fc.record({ _not: tie('where') }),
        ...['_and', '_or'].map((key) => fc.record({ [key]: fc.array(tie('where'), { maxLength: 3 }) })),
      ),
    }))
    const meets = (row, expression) =>
      Object.entries(expression).every(([key, inner]) => {
        if (key === '_not') return !meets(row, inner)
        if (key.startsWith('_')) return inner[key === '_and' ? 'every' : 'some']((one) => meets(row, one))
        return Object.entries(inner).every(([operator, value]) => tests[operator](compare(row[key], value)))
      })
    const property = fc.asyncProperty(
      where,
      fc.constantFrom(...columns),
      fc.constantFrom('asc', 'desc'),
      fc.boolean(),
      fc.nat(40),
      async (where, column, direction, distinct, limit) => {
        const sorted = all
          .filter((row) => meets(row, where))
          .sort(
            (a, b) =>
              compare(a[column], b[column]) * (direction === 'asc' ? 1 : -1) || a.global_sequence - b.global_sequence,
          )
        const rows = sorted
          .filter((row, index) => !distinct || row[column] !== sorted[index - 1]?.[column])
          .slice(0, limit)
        const found = await data(
          `query ($where: actions_bool_exp) { a: actions_aggregate(where: $where, order_by: [{${column}: ${direction}}, {global_sequence: asc}],
          distinct_on: [${distinct ? column : ''}], limit: ${limit}) { nodes { global_sequence } aggregate { count sum { block_num } } } }`,
          { where },
        )
        const sum = rows.length > 0 ? rows.reduce((total, row) => total + row.block_num, 0) : null
        expect(found.a).toEqual({
          nodes: rows.map(({ global_sequence }) => ({ global_sequence })),
          aggregate: { count: rows.length, sum: { block_num: sum } },
        })
      },
    )
    await fc.assert(property, { seed: 5, numRuns: 120 })
  })

  test('hostile values stay text', async () => {
    for (const text of [`'; DROP TABLE blocks; --`, '"}]$1::text', '%', '\\']) {
      const found = await data(
        'query ($t: String!, $p: String) { actions(where: {_or: [{action: {_eq: $t}}, {action: {_in: [$t]}}]}) { data(path: $p) } }',
        { t: text, p: `[${JSON.stringify(text)}]` },
      )
      expect(found.actions).toEqual([])
    }
    expect(await code('query ($t: String) { actions(where: {action: {_eq: $t}}) { action } }', { t: 'a\0b' })).toBe(
      'data-exception',
    )
    expect(await code('{ actions(where: {global_sequence: {_eq: "x"}}) { action } }')).toBe('data-exception')
  })

  test('limits refuse with a code', async () => {
    expect(await code(`{ actions(where: ${'{_not: '.repeat(10_000)}{}${'}'.repeat(10_000)}) { action } }`)).toBe(
      'depth-limit-exceeded',
    )
    expect(await code(`{ chains { ${Array.from({ length: 300 }, (_, n) => `a${n}: chain_id`)} } }`)).toBe(
      'alias-limit-exceeded',
    )
    expect(await code('{ chains { ...a } } fragment a on chains { ...a }')).toBe('validation-failed')
    const large = await fetch(served.origin, { method: 'POST', body: Buffer.alloc(100e6, ' ') })
    expect(codeOf(await large.json())).toBe('body-too-large')
    expect(codeOf(await post(served.origin, Array(51).fill({ query: '{ __typename }' })))).toBe('batch-limit-exceeded')
  })

  test('GET, batches, bad JSON and CORS', async () => {
    const query = '{ chains { chain_name } }'
    const answer = { data: { chains: [{ chain_name: 'l1' }] } }
    expect(await (await fetch(`${served.origin}/?${new URLSearchParams({ query })}`)).json()).toEqual(answer)
    const [first, second] = await post(served.origin, [{ query }, { query: 7 }])
    expect([first, codeOf(second)]).toEqual([answer, 'parse-failed'])
    const bad = await fetch(served.origin, { method: 'POST', body: '{' })
    expect([bad.status, codeOf(await bad.json())]).toEqual([200, 'invalid-json'])
    const preflight = await fetch(`${served.origin}/v1/graphql`, { method: 'OPTIONS' })
    expect(preflight.headers.get('access-control-allow-headers')).toContain('x-chaingraph-api-key')
  })

  test('a cached result goes when its rows are changed by hand', async () => {
    const producer = async () => (await data('{ b: blocks_by_pk(chain: "l1", block_num: 9) { producer } }')).b.producer
    expect([await producer(), await producer()]).toEqual(['eosio', 'eosio'])
    await served.query(`UPDATE blocks SET producer = 'other' WHERE block_num = 9`)
    await expect.poll(producer, SOON).toBe('other')
  })
})
