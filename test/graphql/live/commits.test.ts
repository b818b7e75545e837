// These tests write as the indexer does, and choose what is announced and when. A row that is slipped in unannounced
// shows whether a subscription has read its block again.
import { expect, test } from 'vitest'
import { PartitionMaker } from '../../../src/store/partitions/partitions.js'
import { dropPrunedPartitions } from '../../../src/store/partitions/retention.js'
import { watch } from '../../support/clients.js'
import { AT_ONCE } from '../../support/waiting.js'
import { action, counts, inBlocks, row, rowWithDelta, served } from './served.js'

test('a list, a count and streams read only the committed block, until a change names no blocks', async () => {
  const { write, commit, subscribe, query } = await served()
  await commit(1, action(1))
  const list = subscribe('actions(order_by: {block_num: desc}, limit: 5) { block_num }')
  const count = subscribe('actions_aggregate { aggregate { count } }')
  const streams = ['global_sequence: "0"', 'transaction_id: ""'].map((cursor) =>
    subscribe(`actions_stream(batch_size: 9, cursor: {initial_value: {${cursor}}}) { block_num }`),
  )
  await Promise.all([list(inBlocks(1)), count(...counts(1)), ...streams.map((stream) => stream(inBlocks(1)))])
  await write(action(5).replace("'00'", "'01'"))
  await commit(31, action(31).replace("'00'", "'02'"))
  await Promise.all([list(inBlocks(1), inBlocks(31, 1)), count(...counts(1, 2))])
  for (const stream of streams) await stream(inBlocks(1), inBlocks(31))
  await query(`NOTIFY shipgraph, '{"relations": ["actions"]}'`)
  await Promise.all([list(inBlocks(1), inBlocks(31, 1), inBlocks(31, 5, 1)), count(...counts(1, 2, 3))])
})

test('counts of different relations that differ in nothing else each count their own rows', async () => {
  const { commit, subscribe } = await served()
  const [actions, deltas, blocks] = ['actions', 'table_deltas', 'blocks'].map((relation) =>
    subscribe(`${relation}_aggregate { aggregate { count } }`),
  )
  await Promise.all([actions, deltas, blocks].map((count) => count(...counts(0))))
  await commit(31, [action(31), action(31, 'l1', 32), rowWithDelta(31, 1, 0)].join(';'))
  await Promise.all([actions(...counts(0, 2)), deltas(...counts(0, 1))])
  await blocks(...counts(0))
})

test('a stream cuts a new block into its batches, whatever the rows hold', async () => {
  const { commit, subscribe } = await served()
  await commit(1, action(1))
  const stream = subscribe(
    'actions_stream(batch_size: 2, cursor: {initial_value: {global_sequence: "0"}}) { global_sequence action data }',
  )
  const first = [{ global_sequence: '1', action: 'a', data: {} }]
  await stream(first)
  const text = 'a,\n{"b":1}]'
  const rows = [2, 3, 4, 5, 6].map((one) => ({ global_sequence: String(one), action: text, data: [text, one] }))
  const inserts = rows.map(({ global_sequence, data }) =>
    action(31, 'l1', Number(global_sequence))
      .replace('action, ', 'action, data, ')
      .replace("'a', ", `'${text}', '${JSON.stringify(data)}', `),
  )
  await commit(31, inserts.join(';'))
  await stream(first, rows.slice(0, 2), rows.slice(2, 4), rows.slice(4))
})

test('a stream searches again where a backfill or an edit by hand may have put a row past its cursor', async () => {
  const { commit, subscribe, query } = await served()
  await commit(1, action(1))
  const stream = subscribe('actions_stream(batch_size: 9, cursor: {initial_value: {block_num: 0}}) { block_num }')
  await stream(inBlocks(1))
  await commit(5, action(5))
  await stream(inBlocks(1), inBlocks(5))
  await query(action(7))
  await stream(inBlocks(1), inBlocks(5), inBlocks(7))
})

test('a fork that is yet to be announced is read with the commit before it', async () => {
  const { write, commit, subscribe } = await served()
  await commit(29, action(29))
  const list = subscribe('actions(order_by: {block_num: desc}, limit: 5) { block_num }')
  const count = subscribe('actions_aggregate { aggregate { count } }')
  const stream = subscribe('actions_stream(batch_size: 9, cursor: {initial_value: {block_num: 0}}) { block_num }')
  await Promise.all([list(inBlocks(29)), count(...counts(1)), stream(inBlocks(29))])
  await write(`DELETE FROM internal.actions; ${action(30)}; ${action(30, 'l1', 31)};
    INSERT INTO internal.forks (chain, first_block, block_ids) VALUES ('l1', 29, '{a,b}')`)
  await commit(31, action(31, 'l1', 32))
  await list(inBlocks(29), inBlocks(31, 30, 30))
  await count(...counts(1, 3))
  await stream(inBlocks(29), inBlocks(30, 30, 31))
})

test('the rows of two chains go into one order, and a stream waits at the gap of either', async () => {
  const { write, commit, subscribe } = await served()
  await commit(1, action(1, 'l1', 10))
  await write(`UPDATE internal.progress SET stored = stored - '{[20,20]}' WHERE chain = 'l2'`)
  await commit(2, action(2, 'l2', 5), 'l2')
  const list = subscribe('actions(order_by: {global_sequence: desc}, limit: 2) { block_num }')
  const stream = subscribe(
    'actions_stream(batch_size: 9, cursor: {initial_value: {global_sequence: "0"}}) { block_num }',
  )
  await Promise.all([list(inBlocks(1, 2)), stream(inBlocks(2))])
  await commit(31, action(31, 'l2', 8), 'l2')
  await list(inBlocks(1, 2), inBlocks(1, 31))
  await commit(20, action(20, 'l2', 7), 'l2')
  await stream(inBlocks(2), inBlocks(20, 31, 1))
})

test('table_rows is read again only for a commit that changes a row in the result, or one that enters it', async () => {
  const { write, commit, subscribe } = await served()
  await commit(1, [rowWithDelta(1, 1, 1), rowWithDelta(1, 2, 1), rowWithDelta(1, 9, 1)].join(';'))
  const list = subscribe('table_rows(where: {data: {_eq: 1}}, limit: 2) { row_key }')
  const stream = subscribe('table_rows_stream(batch_size: 9, cursor: {initial_value: {block_num: 0}}) { row_key }')
  const keys = (...all) => all.map((key) => ({ row_key: String(key) }))
  await Promise.all([list(keys(1, 2)), stream(keys(1, 2, 9))])
  await write(row(5, 0, 1))
  await commit(31, [rowWithDelta(31, 8, 1), rowWithDelta(31, 9, 0)].join(';'))
  await stream(keys(1, 2, 9), keys(8, 9))
  await commit(32, rowWithDelta(32, 1, 0))
  await list(keys(1, 2), keys(0, 2))
  await stream(keys(1, 2, 9), keys(8, 9), keys(1))
})

test('a scope that outgrows the shared statement is read alone', async () => {
  const { commit, subscribe, query } = await served()
  const [large, small] = ['s', 'other'].map((scope) =>
    subscribe(`table_rows(where: {scope: {_eq: "${scope}"}}, order_by: {row_key: desc}, limit: 1) { row_key }`),
  )
  await Promise.all([large([]), small([])])
  await query(`${row(1, 1, 0, 'other')};
    INSERT INTO table_rows SELECT 'l1', 'c', 't', 's', key, '', '', '0' FROM generate_series(1, 300) key`)
  await Promise.all([large([], [{ row_key: '300' }]), small([], [{ row_key: '1' }])])
  await commit(31, rowWithDelta(31, 301, 0))
  await large([], [{ row_key: '300' }], [{ row_key: '301' }])
})

test('new rows take their places among nulls, texts and numbers as in Postgres', async () => {
  const { commit, subscribe, query } = await served()
  const orders = ['asc', 'desc', 'asc_nulls_first', 'desc_nulls_last']
  const lists = orders.map((order) => subscribe(`table_deltas(order_by: {payer: ${order}}) { row_key }`))
  const results = orders.map(() => [[]])
  for (const list of lists) await list([])
  for (const [index, payer] of ["'b'", 'NULL', "''", "'null'", 'NULL', "'\u{1F600}'", "'\uFF21'", "'b c'"].entries()) {
    const [block, key] = [31 + index, 2n ** 63n + BigInt(index)]
    await commit(
      block,
      `INSERT INTO table_deltas VALUES ('l1', 'c', 't', 's', ${key}, '', ${payer}, '0', NULL, NULL, ${block}, true)`,
    )
    for (const [place, order] of orders.entries()) {
      const keys = `payer ${order.replaceAll('_', ' ')}, block_num ${order.split('_')[0]}`
      results[place].push(await query(`SELECT row_key FROM table_deltas ORDER BY ${keys}`))
      await lists[place](...results[place])
    }
  }
})

test('a stream of deltas ends at omitted ones, unless it had passed their blocks', async () => {
  const { commit, subscribe, query, client } = await served()
  await commit(1, rowWithDelta(1, 1, 0))
  await commit(2, rowWithDelta(2, 2, 0))
  await commit(3, rowWithDelta(3, 4, 0))
  const field = 'table_deltas_stream(batch_size: 2, cursor: {initial_value: {block_num: 0}}) { block_num }'
  const early = subscribe(field)
  await early(inBlocks(1, 2), inBlocks(3))
  await query(`UPDATE internal.progress SET without_deltas = '{[10,20]}' WHERE chain = 'l1';
    NOTIFY shipgraph, '{"relations": ["omissions"]}'`)
  await commit(31, rowWithDelta(31, 3, 0))
  await early(inBlocks(1, 2), inBlocks(3), inBlocks(31))
  const late = watch(client, `subscription { it: ${field} }`)
  await expect
    .poll(() => late.failure?.[0].message ?? late.results.at(-1)?.errors?.[0].message, AT_ONCE)
    .toMatch(/OMIT/)
  expect(late.results.flatMap(({ data }) => data?.it ?? [])).toEqual(inBlocks(1, 2))
})

test('pruning takes its rows out of live queries, and makes no list or stream read other blocks', async () => {
  const { database, write, commit, subscribe, query } = await served()
  await new PartitionMaker(database, 'l1', 100).ensure({ first: 150, last: 150 })
  await query(`UPDATE internal.progress SET tip = 149, stored = '{[1,149]}' WHERE chain = 'l1'`)
  await commit(1, action(1))
  await commit(150, action(150))
  await commit(170, `UPDATE internal.progress SET stored = '{[1,170]}' WHERE chain = 'l1'`)
  const list = subscribe('actions(order_by: {block_num: desc}, limit: 5) { block_num }')
  const count = subscribe('actions_aggregate(where: {block_num: {_neq: 160}}) { aggregate { count } }')
  const stream = subscribe('actions_stream(batch_size: 9, cursor: {initial_value: {block_num: 0}}) { block_num }')
  await Promise.all([list(inBlocks(150, 1)), count(...counts(2)), stream(inBlocks(1, 150))])
  await write(`${action(160)}; UPDATE internal.progress SET retained_floor = 120 WHERE chain = 'l1'`)
  await dropPrunedPartitions(database, 'l1', new AbortController().signal)
  await Promise.all([list(inBlocks(150, 1), inBlocks(150)), count(...counts(2, 1))])
  await commit(171, action(171))
  await stream(inBlocks(1, 150), inBlocks(171))
})
