import pg from 'pg'
import { describe, expect, onTestFinished, test } from 'vitest'
import { ask, post, socketClient, watch } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { serveDatabase } from '../support/served.js'
import { SOON } from '../support/waiting.js'

const TOP_TEN = 'rows_eosio_token__accounts(order_by: {data: {balance: {amount: desc}}}, limit: 10) { scope }'

const countsOf = async (origin, metric) =>
  Object.fromEntries(
    [...(await (await fetch(`${origin}/metrics`)).text()).matchAll(/^(\w+)\{kind="(\w+)"\} (\d+)$/gm)]
      .filter(([, name]) => name === metric)
      .map(([, , kind, count]) => [kind, Number(count)]),
  )

describe.skipIf(lacksRecordings())('slow queries', () => {
  const served = serveDatabase('tour', { SLOW_QUERY_MS: '0', CACHE_MB: '0' })

  async function lock(tables) {
    const client = new pg.Client(served.url).on('error', () => {})
    await client.connect()
    onTestFinished(() => client.end())
    await client.query(`BEGIN; LOCK ${tables}`)
    return client
  }

  async function lineFor(field) {
    await ask(served.origin, `{ ${field} }`)
    return served.logged.at(-1)
  }

  test('the log has the shape, and none of the values or aliases', async () => {
    const line = await lineFor(`secret: actions(limit: 4242, order_by: [{block_num: desc}], where: {
      _or: [{account: {_eq: "secret"}}, {account: {_eq: "secret2"}}, {_not: {action: {_in: ["secret"]}}}],
      data: {_contains: {secret: {_and: "secret"}}}
    }) { secret: data(path: "$.secret") children(limit: 4242) { action } }`)
    expect(line).toContain(
      'actions(limit: ?, order_by: {block_num: desc}, where: {_or: [{account: {_eq: ?}}, {_not: {action: {_in: ?}}}], ' +
        'data: {_contains: ?}}) { data(path: ?) children(limit: ?) { action } }',
    )
    expect(line.replace(/took \d+/, '')).not.toMatch(/secret|4242/)
  })

  test.each([
    [TOP_TEN, 'add {table: accounts, indexes: [balance.amount]} under tables in the mapping of eosio.token'],
    [
      'actions_eosio_token__transfer(where: {data: {quantity: {amount: {_gt: "5"}}}}) { block_num }',
      'add {action: transfer, indexes: [quantity.amount]} under actions in the mapping of eosio.token',
    ],
    [
      'actions_eosio_token__transfer(where: {data: {memo: {_like: "%a%"}}}) { block_num }',
      'no index serves _like on data.memo: use _eq or _in',
    ],
    ['actions(order_by: {action: asc}) { block_num }', 'the order of action: sort by global_sequence, block_num or'],
    [
      'table_rows(where: {contract: {_eq: "a"}, payer: {_eq: "a"}}) { scope }',
      'no index serves a filter on payer: filter by table, scope',
    ],
    ['table_rows(where: {data: {_has_key: "a"}}) { scope }', 'no index serves _has_key on data: use _contains'],
    ['table_rows(at_block: 50) { scope }', 'with at_block, only contract'],
    ['chains { blocks(order_by: {producer: asc}) { block_num } }', 'no index gives the order of producer'],
    ['blocks(offset: 5000) { block_num }', 'page with _gt or _lt on block_num'],
  ])('%s is told: %s', async (field, advice) => expect(await lineFor(field)).toContain(advice))

  test.each([
    'actions(where: {receiver: {_eq: "a"}, contract: {_neq: "a"}, action: {_like: "%a"}}) { block_num }',
    'actions(where: {block: {irreversible: {_eq: false}}, transaction_id: {_like: "ab%"}}) { block_num }',
    'transactions(where: {actions: {account: {_eq: "a"}}}, order_by: {block: {timestamp: desc}}) { block_num }',
    'blocks(where: {previous: {_eq: "00"}}) { block_num }',
  ])('%s is not told that it lacks an index', async (field) =>
    expect(await lineFor(field)).toContain('; ask for fewer rows'),
  )

  test('a slow read of events is logged, with its filters', async () => {
    const events = 'events(from_block: 2, table_deltas: {payer: {_eq: "secret"}}) { block_num }'
    watch(socketClient(served.origin), `subscription { ${events} }`)
    await expect
      .poll(() => served.logged.join(), SOON)
      .toContain('table_deltas: {payer: {_eq: ?}}) { block_num }; no index serves a filter on payer')
  })

  test('a quick query is neither logged nor counted', async () => {
    const { origin, logged } = await startApiOn(served.url, { SLOW_QUERY_MS: '600000' })
    await ask(origin, `{ ${TOP_TEN} }`)
    expect(logged).toEqual([])
    expect(await countsOf(origin, 'graphql_slow_queries_total')).toEqual({ query: 0, live: 0, stream: 0, events: 0 })
  })

  test('a query, a live query and a stream that time out say what would help, and are counted', async () => {
    const { origin, logged } = await startApiOn(served.url, { STATEMENT_TIMEOUT_MS: '4000' })
    await lock('table_rows')
    const stream =
      'table_rows_stream(batch_size: 1, cursor: {initial_value: {scope: "secret"}}, where: {payer: {_eq: "a"}})'
    const seen = [TOP_TEN, `${stream} { scope }`].map((field) =>
      watch(socketClient(origin), `subscription { ${field} }`),
    )
    const errorWith = (advice) => ({
      errors: [{ message: expect.stringContaining(advice), extensions: { code: 'time-limit-exceeded' } }],
    })
    expect(await post(origin, { query: `{ ${TOP_TEN} }` })).toMatchObject(errorWith('indexes: [balance.amount]'))
    await expect
      .poll(() => seen.map(({ results }) => results[0]), SOON)
      .toMatchObject([errorWith('indexes: [balance.amount]'), errorWith('a filter on payer')])
    for (const metric of ['graphql_slow_queries_total', 'graphql_timeouts_total']) {
      const { query, live, stream } = await countsOf(origin, metric)
      expect([query, live > 0, stream > 0]).toEqual([1, true, true])
    }
    expect(logged.join()).toContain('cursor: {initial_value: {scope: ?}}')
  })

  test('the statements of a request share one time limit', async () => {
    const { origin } = await startApiOn(served.url, { STATEMENT_TIMEOUT_MS: '20000' })
    await served.query(`ALTER TABLE manifests RENAME TO real_manifests; CREATE VIEW manifests AS
      SELECT app_id, current_setting('statement_timeout') AS app_name FROM real_manifests, pg_sleep(1.1)`)
    onTestFinished(() => served.query('DROP VIEW manifests; ALTER TABLE real_manifests RENAME TO manifests'))
    const { second } = await ask(origin, '{ first: manifests { app_name } second: manifests { app_name } }')
    const [, amount, unit] = second[0].app_name.match(/^(\d+)(m?s)$/)
    expect(amount * (unit === 's' ? 1000 : 1)).toBeLessThanOrEqual(18_900)
  })
})
