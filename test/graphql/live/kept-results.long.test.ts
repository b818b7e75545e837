import { expect, test } from 'vitest'
import { seeded } from '../../../src/devchain/traffic.js'
import { socketClient, watch } from '../../support/clients.js'
import { startApiOn } from '../../support/in-process.js'
import { devRig } from '../../support/rig.js'
import { AT_ONCE } from '../../support/waiting.js'
import { watchAll } from '../subscribers.js'

const SEED = Number(process.env.SEED ?? 5)
const TRANSFERS = 'actions_eosio_token__transfer'
const BALANCES = 'rows_eosio_token__accounts'
const NEWEST = 'order_by: {global_sequence: desc}, limit: 4'
const FINAL = (value) => `where: {block: {irreversible: {_eq: ${value}}}}`
const COUNT = '{ aggregate { count } }'

/** Each comes for two accounts, so that they share a statement. */
const ofPerson = (who) => [
  `actions(where: {data: {_contains: {to: "${who}"}}}, ${NEWEST}) { global_sequence data block { irreversible } }`,
  `actions(where: {account: {_eq: "${who}"}}, limit: ${who.length}) { authorization transaction { block_num } }`,
  `actions(where: {account: {_in: ["${who}", "nobody"]}, action: {_eq: "sign"}}) { global_sequence }`,
  `${TRANSFERS}(where: {data: {from: {_eq: "${who}"}}}, order_by: {data: {quantity: {amount: desc}}}, limit: 3) {
    data { memo quantity { text } } }`,
  `${TRANSFERS}_aggregate(where: {data: {to: {_eq: "${who}"}}}) { __typename aggregate { __typename count
    sum { block_num data { quantity { amount } } } min { timestamp data { memo } }
    max { global_sequence transaction_id data { __typename quantity { amount } } } } }`,
  `actions_aggregate(where: {account: {_eq: "${who}"}}) ${COUNT}`,
  `table_deltas(where: {scope: {_eq: "${who}"}}, order_by: {block_num: desc}, limit: 2, offset: 1) { block_num data }`,
  `table_rows(where: {data: {_contains: {author: "${who}"}}}, limit: 2) { row_key data }`,
  `table_rows(where: {scope: {_in: ["${who}", "guestbook"]}}, order_by: {block_num: desc}, limit: 2) { scope data }`,
  `${BALANCES}(where: {scope: {_eq: "${who}"}}, limit: ${who.length}) { data { balance { text } } }`,
  `table_rows_aggregate(where: {scope: {_eq: "${who}"}}) { aggregate { max { block_num } } }`,
]

const FIELDS = [
  ...['alice', 'bob'].flatMap(ofPerson),
  'blocks(order_by: {timestamp: desc}, limit: 3) { block_id irreversible }',
  'blocks(order_by: [{irreversible: asc}, {block_num: asc}], limit: 2) { block_id }',
  'blocks(where: {irreversible: {_eq: false}}) { block_id }',
  'blocks(limit: 1, order_by: {block_num: desc}) { chian { blocks_aggregate { aggregate { count } } } }',
  'blocks_by_pk(chain: "l1", block_num: 50) { block_id irreversible }',
  'transactions(order_by: {block_num: desc}, limit: 5) { transaction_id actions { action } }',
  'transactions(order_by: {actions_aggregate: {max: {global_sequence: desc}}}, limit: 2) { transaction_id }',
  'actions(limit: 3) { global_sequence }',
  'actions(limit: 0) { global_sequence }',
  `actions(${NEWEST}) { block_num @skip(if: true) }`,
  `actions(where: {global_sequence: {_lt: "150"}}, ${NEWEST}) { global_sequence }`,
  `actions(${FINAL(true)}, ${NEWEST}) { global_sequence }`,
  `actions(${FINAL(false)}, limit: 3) { global_sequence }`,
  'actions(distinct_on: action, order_by: [{action: asc}, {global_sequence: desc}]) { action global_sequence }',
  'actions(order_by: [{action: desc}, {block_num: desc}, {global_sequence: asc}], limit: 4) { global_sequence }',
  'actions(order_by: {data: desc}, limit: 2) { data }',
  'actions(order_by: {global_sequence: desc}, offset: 2) { block_num }',
  `actions_aggregate(${FINAL(true)}) ${COUNT}`,
  `actions_aggregate(${FINAL(false)}) { aggregate { count min { block_num } } }`,
  `actions_aggregate(${NEWEST}) { aggregate { sum { block_num } } nodes { action } }`,
  'actions_aggregate { aggregate { count(columns: block_num, distinct: true) avg { block_num } } }',
  `table_deltas_aggregate(where: {present: {_eq: false}}) ${COUNT}`,
  `${BALANCES}(order_by: {data: {balance: {amount: desc}}}, limit: 3) { scope data { balance { text } } }`,
  `${BALANCES}(where: {data: {balance: {amount: {_lt: "100000"}}}}) { scope }`,
  `${BALANCES}_aggregate { aggregate { min { data { balance { amount } } } } }`,
]

const stream = (client, field) => {
  const seen = watch(client, `subscription { rows: ${field} }`)
  return () => seen.results.flatMap(({ data }) => data.rows)
}

test('live queries equal fresh ones through new blocks, forks, finality, backfills and a rewrite', async (context) => {
  const random = seeded(SEED)
  const rig = await devRig(context, { blocks: 45, env: { PARTITION_SIZE: '20', INDEX_FROM_BLOCK: '' } })
  const { chain } = rig
  await rig.index({ from: 1, to: 8 })
  const { origin, logged } = await startApiOn(rig.url, { CACHE_MB: '0' })
  const { watched, agree } = watchAll(origin, FIELDS)
  await agree()
  await rig.index({ from: 30, to: 45 })
  await agree()
  await rig.index({ from: 27, to: 29 })
  await agree()
  await rig.index({ from: 9, to: 26 })
  await agree()
  rig.start()
  for (let round = 0; round < 18; round++) {
    if (round % 3 === 2) chain.fork(1 + Math.floor(random() * Math.min(3, chain.head.num - chain.irreversible)))
    else chain.extend(round === 12 ? 20 : 1 + Math.floor(random() * 2))
    await rig.matchesModel()
    await agree()
  }
  await rig.query(`INSERT INTO internal.rewrites VALUES ('l1', 'guestbook', '{[20,40)}'); NOTIFY shipgraph, 'wake'`)
  await rig.matchesModel()
  await agree()
  expect(logged).toEqual([])
  expect(watched.filter(({ results }) => results.length > 5).length).toBeGreaterThan(FIELDS.length / 2)
})

test('streams give each row once, past gaps that are filled in any order and on through new blocks', async (context) => {
  const rig = await devRig(context, { blocks: 70, env: { PARTITION_SIZE: '20' } })
  await rig.index({ from: 1, to: 8 })
  await rig.index({ from: 50, to: 70 })
  const { origin } = await startApiOn(rig.url)
  const client = socketClient(origin)
  const toAlice = ['{data: {_contains: {to: "alice"}}}', `data ->> 'to' = 'alice'`]
  const cases = [
    ['actions', 'global_sequence: "0"', 'global_sequence', ...toAlice],
    ['actions', 'block_num: 0', 'global_sequence', '{}', 'true'],
    ['actions', 'timestamp: "2000-01-01"', 'global_sequence', ...toAlice],
    ['actions', 'global_sequence: "0"', 'global_sequence', '{block: {irreversible: {_eq: true}}}', 'irreversible'],
    ['table_deltas', 'block_num: 0', 'block_num', '{scope: {_eq: "bob"}}', `scope = 'bob'`],
    ['blocks', 'timestamp: "2000-01-01"', 'block_num', '{}', 'true'],
  ]
  const streams = cases.map(([relation, cursor, column, where]) =>
    stream(
      client,
      `${relation}_stream(batch_size: 3, cursor: {initial_value: {${cursor}}}, where: ${where}) { ${column} }`,
    ),
  )
  const down = stream(
    client,
    'actions_stream(batch_size: 5, cursor: {initial_value: {block_num: 60}, ordering: DESC}) { global_sequence }',
  )
  const stored = (relation, column, condition) =>
    rig.query(`SELECT r.${column} FROM ${relation} r, LATERAL (SELECT FROM blocks b WHERE b.block_num = r.block_num
      AND ${condition}) b ORDER BY 1`)
  const haveAllUpTo = async (last) => {
    for (const [index, [relation, , column, , condition]] of cases.entries()) {
      const expected = await stored(relation, column, `${condition} AND b.block_num <= ${last}`)
      await expect.poll(streams[index], AT_ONCE).toEqual(expected)
    }
  }
  const cameDownOver = async (condition) =>
    expect.poll(down, AT_ONCE).toEqual((await stored('actions', 'global_sequence', condition)).reverse())
  await haveAllUpTo(8)
  await rig.index({ from: 30, to: 45 })
  await rig.index({ from: 9, to: 12 })
  await haveAllUpTo(12)
  await cameDownOver('b.block_num BETWEEN 50 AND 59')
  rig.start()
  for (const blocks of [0, 1, 1, 20, 2, 1, 1]) {
    rig.chain.extend(blocks)
    await rig.matchesModel()
    await haveAllUpTo(rig.chain.head.num)
  }
  await cameDownOver('b.block_num < 60')
})
