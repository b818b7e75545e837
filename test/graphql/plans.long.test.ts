import { beforeAll, describe, expect, test } from 'vitest'
import { Engine } from '../../src/graphql/engine.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { indexRecording, serveDatabase } from '../support/served.js'

const LAPS = Number(process.env.LAPS ?? 1)

describe.skipIf(lacksRecordings())(`plans on busy, with LAPS=${LAPS}`, () => {
  const served = serveDatabase(({ url }, cleanUp) => indexRecording(url, 'busy', cleanUp, { laps: LAPS }))
  let [action, tip, middle] = []
  beforeAll(async () => {
    action = expectedRows('busy', 'actions').find((row) => row.block_num > 100 && row.action === 'mine')
    await served.query('VACUUM ANALYZE')
    ;[{ tip, middle }] = await served.query(
      'SELECT max(block_num) AS tip, max(global_sequence) / 2 AS middle FROM actions',
    )
  }, 1_800_000)

  /** Each scan of the query's plan, with the share of its partition's rows that it looked at. */
  async function scansOf(query) {
    const nodes = []
    const collect = (node) => [nodes.push(node), node.Plans?.forEach(collect)]
    const explain = async (text, values) => {
      collect((await served.query(`EXPLAIN (ANALYZE, FORMAT JSON) ${text}`, values))[0]['QUERY PLAN'][0].Plan)
      return []
    }
    const engine = new Engine({
      pool: { read: async (work) => ({ result: await work(explain) }), readCurrent: async () => [] },
      changes: {},
      limits: { rows: 100_000, depth: 15, aliases: 10, connections: 2 },
    })
    await engine.prepare({ query }, '').run(new AbortController().signal)
    const sizes = new Map((await served.query('SELECT relname, reltuples FROM pg_class')).map(Object.values))
    return nodes
      .filter((node) => node['Actual Loops'] > 0 && sizes.get(node['Relation Name']) > 10_000)
      .map((node) => {
        const removed = (node['Rows Removed by Filter'] ?? 0) + (node['Rows Removed by Index Recheck'] ?? 0)
        const share = ((node['Actual Rows'] + removed) * node['Actual Loops']) / sizes.get(node['Relation Name'])
        return { kind: node['Node Type'], of: node['Relation Name'], index: node['Index Name'], share }
      })
  }

  const miner = () => `"${action.data.miner}"`
  const NEWEST = 'order_by: {global_sequence: desc}, limit: 100'
  const BY_TRANSACTION = 'order_by: {transaction: {block_num: desc}}'
  const byNonce = () => `data: {_contains: {nonce: "${action.data.nonce}"}}`

  test.each(
    Object.entries({
      'a row by its label': () =>
        'table_rows(where: {contract: {_eq: "collectibles"}, table: {_eq: "assets"}, primary_key: {_eq: "1099511629425"}}) { data }',
      "a scope's rows": () => `table_rows(where: {scope: {_eq: ${miner()}}}) { data }`,
      "a user's latest actions": () => `actions(where: {account: {_eq: ${miner()}}}, limit: 100) { data }`,
      "a contract's latest actions": () => 'actions(where: {account: {_eq: "mining.game"}}, limit: 100) { data }',
      "a late page of a contract's actions": () =>
        `actions(where: {account: {_eq: "mining.game"}, global_sequence: {_lt: "${middle}"}}, limit: 100) { data }`,
      'the actions that two accounts share': () =>
        `actions(where: {_and: [{account: {_eq: ${miner()}}}, {account: {_eq: "mining.game"}}]}, limit: 100) { data }`,
      "the number of a user's actions": () =>
        `actions_aggregate(where: {account: {_eq: ${miner()}}}) { aggregate { count } }`,
      'the latest of one action': () =>
        `actions(where: {contract: {_eq: "collectibles"}, action: {_eq: "burn"}}, ${NEWEST}) { data }`,
      'the latest of one action, by block': () =>
        'actions(where: {contract: {_eq: "collectibles"}, action: {_eq: "burn"}}, order_by: {block_num: desc}, limit: 100) { data }',
      'a transaction by its key': () =>
        `transactions_by_pk(chain: "l1", transaction_id: "${action.transaction_id}") { actions { data } }`,
      'a transaction by id': () =>
        `transactions(where: {transaction_id: {_eq: "${action.transaction_id}"}}) { block_num }`,
      'rows by their data': () => `table_rows(where: {data: {_contains: {miner: ${miner()}}}}) { data }`,
      'actions by their data': () => `actions(where: {${byNonce()}}) { data }`,
      'the latest actions by their data': () => `actions(where: {${byNonce()}}, ${NEWEST}) { data }`,
      "actions by their transaction's block": () =>
        `actions(where: {transaction: {block_num: {_gt: ${tip - 4}}}}, ${BY_TRANSACTION}, limit: 10000) { data }`,
      "actions by their data and their transaction's block": () =>
        `actions(where: {${byNonce()}, transaction: {block_num: {_gt: 50}}}, ${BY_TRANSACTION}, limit: 10000) { data transaction { block_num } }`,
    }),
  )('%s: from an index', async (_, field) => {
    const scans = await scansOf(`{ ${field()} }`)
    expect(scans).not.toEqual([])
    expect(scans.filter(({ kind, share }) => kind === 'Seq Scan' || share > 0.05)).toEqual([])
  })
})
