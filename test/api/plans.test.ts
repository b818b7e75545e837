import { beforeAll, describe, expect, test } from 'vitest'
import { Engine } from '../../src/graphql/engine.js'
import { expectedRows, lacksRecordings } from '../support/recordings.js'
import { serveRecording } from '../support/served.js'

describe.skipIf(lacksRecordings())('plans on busy', () => {
  const served = serveRecording('busy')
  let action: Record<string, never>
  beforeAll(async () => {
    action = expectedRows('busy', 'actions').find((row) => row.block_num > 100 && row.action === 'mine')
    await served.query('VACUUM ANALYZE')
  })

  /** The most rows that any one scan of the query's plan looks at. */
  async function mostRowsRead(query) {
    let plan: object
    const explain = async (text, values) => {
      plan = (await served.query(`EXPLAIN (ANALYZE, FORMAT JSON) ${text}`, values))[0]['QUERY PLAN'][0].Plan
      return []
    }
    const limits = { rows: 100_000, depth: 15, aliases: 10, connections: 2 }
    const engine = new Engine({
      pool: { read: async (work) => ({ result: await work(explain) }) },
      changes: {},
      limits,
    })
    await engine.prepare({ query }, '').run(new AbortController().signal)
    const read = (node) =>
      Math.max(
        node['Relation Name']
          ? (node['Actual Rows'] + (node['Rows Removed by Filter'] ?? 0)) * node['Actual Loops']
          : 0,
        ...(node.Plans ?? []).map(read),
      )
    return read(plan)
  }

  test.each([
    [
      'a row by its label',
      () =>
        'table_rows(where: {contract: {_eq: "collectibles"}, table: {_eq: "assets"}, primary_key: {_eq: "1099511629425"}}) { data }',
    ],
    ["a scope's rows", () => `table_rows(where: {scope: {_eq: "${action.data.miner}"}}) { data }`],
    ["a user's latest actions", () => `actions(where: {account: {_eq: "${action.data.miner}"}}, limit: 100) { data }`],
    ["a contract's latest actions", () => 'actions(where: {account: {_eq: "mining.game"}}, limit: 100) { data }'],
    [
      'the latest of one action',
      () =>
        'actions(where: {contract: {_eq: "collectibles"}, action: {_eq: "burn"}}, order_by: {global_sequence: desc}, limit: 100) { data }',
    ],
    [
      'a transaction by id',
      () => `transactions_by_pk(chain: "l1", transaction_id: "${action.transaction_id}") { actions { data } }`,
    ],
    ['rows by their data', () => `table_rows(where: {data: {_contains: {miner: "${action.data.miner}"}}}) { data }`],
    ['actions by their data', () => `actions(where: {data: {_contains: {nonce: "${action.data.nonce}"}}}) { data }`],
    [
      "actions by their transaction's block",
      () =>
        'actions(where: {transaction: {block_num: {_gt: 335}}}, order_by: {transaction: {block_num: desc}}, limit: 10000) { data }',
    ],
  ])('%s come from an index', async (_, field) => {
    // The smallest of these tables has 18,109 rows.
    expect(await mostRowsRead(`{ ${field()} }`)).toBeLessThan(15_000)
  })
})
