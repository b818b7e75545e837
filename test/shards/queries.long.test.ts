import { describe, expect, test } from 'vitest'
import { expectedOf, storeChains, TOUR, TWIN } from '../graphql/random/chains.js'
import { checkQueries } from '../graphql/random/checks.js'
import { eventsRequest, expectReadToEnd, streamRequest } from '../graphql/random/feeds.js'
import { Requests } from '../graphql/random/requests.js'
import { post, socketClient, watch } from '../support/clients.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { imitateShards } from '../support/postgres/shards.js'
import { serveDatabase } from '../support/served.js'

const CHAINS = [
  { ...TOUR, partitionSize: 30 },
  { ...TWIN, partitionSize: 50 },
]
const PATIENT = { STATEMENT_TIMEOUT_MS: '120000' }
const FIGURES = ['sum', 'avg', 'min', 'max', 'stddev', 'stddev_pop', 'stddev_samp', 'variance', 'var_pop', 'var_samp']
const figures = (fields, names = FIGURES) => names.map((figure) => `${figure} { ${fields} }`).join(' ')

/** What the coordinator has to put together, or to work out for the shards. */
const ACROSS_SERVERS = [
  `transactions_aggregate { aggregate { ${figures('cpu_usage_us net_usage')} } }`,
  `transactions_aggregate(where: {block_num: {_eq: 0}}) { aggregate { count ${figures('cpu_usage_us')} } }`,
  `blocks_aggregate(where: {chain: {_eq: "l1"}, block_num: {_eq: 9}}) { aggregate { ${figures('block_num')} } }`,
  `transactions_aggregate(limit: 7, offset: 2) { aggregate { ${figures('cpu_usage_us')} } nodes { transaction_id } }`,
  `actions_eosio_token__transfer_aggregate { aggregate { ${figures('data { quantity { amount } }', ['sum', 'avg', 'min', 'max'])} } }`,
  `actions_aggregate { aggregate { all: count some: count(columns: return_value) min { timestamp action } max { console }
    names: count(columns: [contract, action], distinct: true) ids: count(columns: transaction_id, distinct: true) } }`,
  'actions(order_by: [{console: desc_nulls_last}, {notified: asc}], limit: 9) { console notified }',
  'actions(order_by: [{return_value: asc}, {transaction: {cpu_usage_us: desc}}], limit: 9) { return_value }',
  'transactions(order_by: {actions_aggregate: {max: {action: desc}}}, limit: 5) { actions { action children { parent } } }',
  `chains { chain_name blocks(order_by: {timestamp: desc}, limit: 2, offset: 1) { block_id chian { chain_name } }
    blocks_aggregate(where: {irreversible: {_eq: true}}) { aggregate { count max { block_num } } } }`,
  'chains(where: {blocks: {chain: {_eq: "twin"}, block_num: {_eq: 7}}}) { chain_name }',
  'chains(where: {blocks_aggregate: {count: {filter: {chain: {_eq: "l1"}}, predicate: {_gt: 100}}}}) { chain_name }',
  'chains(order_by: {blocks_aggregate: {max: {chain: desc}}}) { chain_name }',
  'blocks(where: {chian: {chain_name: {_like: "t%"}}, block_num: {_lt: 4}}) { chain block_num }',
  'blocks(order_by: [{chian: {chain_name: desc}}, {chian: {blocks_aggregate: {count: asc}}}], limit: 3) { chain }',
  `table_deltas(where: {block: {chian: {blocks: {block_num: {_eq: 100}}}}}, limit: 2) {
    block { chian { table_rows(limit: 1) { scope } blocks(limit: 1) { block_num } } } }`,
  `actions(where: {data: {_contains: {memo: "it's «$1» in public.blocks, \\\\ 100%"}}}) { action }`,
]

describe.skipIf(lacksRecordings())('requests on shards', () => {
  let expected = {}
  const sharded = serveDatabase(async (database, cleanUp) => {
    await imitateShards(database.database)
    expected = expectedOf(CHAINS, await storeChains(database, CHAINS, cleanUp))
  }, PATIENT)
  const whole = serveDatabase((database, cleanUp) => storeChains(database, CHAINS, cleanUp), PATIENT)

  test.each([
    ['actions', 60],
    ['actions_eosio_token__transfer', 25],
    ['blocks', 15],
    ['transactions', 15],
    ['table_deltas', 30],
  ])('random ones of %s equal an evaluation in memory', (name, runs) =>
    checkQueries(sharded.origin, new Requests(expected, runs), name, { runs }),
  )

  test('so do those of a past block', () =>
    checkQueries(sharded.origin, new Requests(expected, 40), 'table_rows', { runs: 40, lastBlock: 115 }))

  test.each([
    ['streams', streamRequest],
    ['events', eventsRequest],
  ])('and %s', async (_, requestOf) => {
    const [requests, client] = [new Requests(expected, 8), socketClient(sharded.origin)]
    const open = Array.from({ length: 8 }, () => requestOf(requests, CHAINS))
    await expectReadToEnd(open.map((one) => ({ ...one, seen: watch(client, one.query, one.variables) })))
  })

  test.each(ACROSS_SERVERS)('Postgres gives the same on one server: %s', async (field) => {
    const [ours, theirs] = await Promise.all(
      [sharded, whole].map(({ origin }) => post(origin, { query: `{ ${field} }` })),
    )
    expect(theirs.errors).toBeUndefined()
    expect(ours).toEqual(theirs)
  })

  test('and for table_rows_at', async () => {
    for (const block of [30, 70, 115]) {
      const select = `SELECT r.* FROM (SELECT DISTINCT contract, "table" FROM table_rows WHERE chain = 'l1') t,
        table_rows_at('l1', t.contract, t."table", ${block}) r ORDER BY r.contract, r."table", scope, row_key`
      const rows = await whole.query(select)
      expect(rows).not.toEqual([])
      expect(await sharded.query(select)).toEqual(rows)
    }
  })
})
