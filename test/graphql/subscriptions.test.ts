import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { runHeadSyncer } from '../../src/indexer/head-syncer.js'
import { runJanitor } from '../../src/janitor/janitor.js'
import { announce } from '../../src/store/changes/changes.js'
import { socketClient, watch } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { testDatabase } from '../support/postgres/databases.js'
import { replayRig } from '../support/rig.js'
import { AT_ONCE } from '../support/waiting.js'
import { watchAll } from './subscribers.js'

const SEED = Number(process.env.SEED ?? 5)

/** Conditions that pin some of what a commit announces, or seem to. */
function conditionOn(rows, columns, more = []) {
  const leaves = columns.map((column) => {
    const value = fc
      .constantFrom('nothing', ...new Set(rows.map((row) => row[column] ?? 'l1')))
      .map((one) => `"${one}"`)
    const operator = fc.oneof(
      value.map((one) => `_eq: ${one}`),
      value.map((one) => `_neq: ${one}`),
      fc.array(value, { minLength: 1, maxLength: 3 }).map((some) => `_in: [${some}]`),
    )
    return operator.map((text) => `{${column}: {${text}}}`)
  })
  return fc.letrec((tie) => ({
    any: fc.oneof(
      { maxDepth: 2 },
      { arbitrary: fc.oneof(...leaves, ...more), weight: 3 },
      tie('any').map((inner) => `{_not: ${inner}}`),
      fc.tuple(fc.constantFrom('_and', '_or'), tie('any'), tie('any')).map(([key, ...parts]) => `{${key}: [${parts}]}`),
    ),
  })).any
}

function randomFields(count) {
  const [deltas, actions] = [expectedRows('forks', 'table_deltas'), expectedRows('forks', 'actions')]
  const ofRows = conditionOn(deltas, ['chain', 'contract', 'table', 'scope', 'scope'])
  const ofActions = conditionOn(
    actions,
    ['chain', 'contract', 'action'],
    [fc.constantFrom('alice', 'bob').map((who) => `{account: {_eq: "${who}"}}`)],
  )
  const newest = 'order_by: {block_num: desc}, limit: 2'
  const field = fc.oneof(
    { arbitrary: ofRows.map((where) => `table_rows(where: ${where}) { scope row_key data }`), weight: 3 },
    ofRows.map((where) => `table_deltas_aggregate(where: ${where}) { aggregate { count } }`),
    ofRows.map((where) => `chains { table_rows(where: ${where}) { block_num } }`),
    ofActions.map((where) => `actions(where: ${where}, ${newest}) { global_sequence data }`),
    ofActions.map((where) => `actions(where: ${where}, ${newest}) { block { block_id irreversible } }`),
    ofActions.map((where) => `transactions(where: {actions: ${where}}, ${newest}) { transaction_id }`),
  )
  return fc.sample(field, { seed: SEED, numRuns: count })
}

// A recording's blocks touch most of its rows, so there a needless refresh often makes up for a missed one.
test('random live queries follow commits that each touch one row', async () => {
  const { url, database, query } = await testDatabase()
  const rows = ['l1', 'l2'].flatMap((chain) =>
    ['c', 'd'].flatMap((contract) =>
      ['t', 'u'].flatMap((table) => ['a', 'b'].map((scope) => ({ chain, contract, table, scope }))),
    ),
  )
  await query(
    `INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data)
     SELECT chain, contract, "table", scope, 0, '', '0' FROM json_populate_recordset(NULL::table_rows, $1)`,
    [JSON.stringify(rows)],
  )
  const { origin } = await startApiOn(url, { CACHE_MB: '0' })
  const conditions = fc.sample(conditionOn(rows, Object.keys(rows[0])), { seed: SEED, numRuns: 80, unbiased: true })
  const { agree } = watchAll(
    origin,
    conditions.map((where) => `table_rows(where: ${where}) { data }`),
  )
  await agree()
  for (const { chain, contract, table, scope } of rows) {
    await database.transaction(
      (transaction) => announce(transaction, { chain, rows: [[contract, table, [scope]]] }),
      `BEGIN; SET LOCAL shipgraph.writer = on;
       UPDATE table_rows SET data = '1' WHERE (chain, contract, "table", scope) = ('${chain}', '${contract}', '${table}', '${scope}')`,
    )
    await agree()
  }
})

describe.skipIf(lacksRecordings())('while a recording plays', () => {
  test('random live queries equal fresh ones, all through the forks', async (context) => {
    const { node, url, start, standsAt } = await replayRig(context, 'forks', { replay: { at: 30 } })
    start()
    await standsAt(30)
    const { origin, logged } = await startApiOn(url, { CACHE_MB: '0' })
    const fields = [...randomFields(36), 'abis { block_num abi_hash }', 'sync_status { last_block last_block_id }']
    const { watched, agree } = watchAll(origin, fields)
    // A later commit would hide a lost update, so they are compared right after each fork, and at random between.
    const strides = fc.sample(fc.integer({ min: 1, max: 50 }), { seed: SEED, numRuns: 500, unbiased: true })
    let forks = 0
    while (!node.done) {
      for (let steps = strides.pop(); steps > 0 && !node.done; steps--) {
        const before = node.head
        node.advance()
        if (node.head > before) continue
        forks++
        break
      }
      await expect.poll(() => watched.at(-1).last()?.it[0].last_block, AT_ONCE).toBe(node.head)
      await agree()
    }
    expect(forks).toBeGreaterThan(0)
    expect(logged).toEqual([])
    expect(watched.filter(({ results }) => results.length > 5).length).toBeGreaterThan(fields.length / 2)
    for (const { results } of watched) {
      const texts = results.map((result) => JSON.stringify(result))
      expect(texts.filter((text, index) => text === texts[index - 1])).toEqual([])
    }
  })

  test.for(['false', 'true'])(
    'a stream gives each action once and in order (LIVE_FIRST=%s)',
    async (LIVE_FIRST, context) => {
      const { node, url, start, standsAt, gaps } = await replayRig(context, 'tour', {
        replay: { at: 30 },
        env: { LIVE_FIRST },
      })
      start({}, runHeadSyncer)
      await standsAt(30)
      const { origin } = await startApiOn(url)
      const seen = watch(
        socketClient(origin),
        'subscription { actions_stream(batch_size: 200, cursor: {initial_value: {global_sequence: "0"}}) { global_sequence } }',
      )
      node.play(10)
      await standsAt(115)
      expect((await gaps()).map(({ reason }) => reason)).toEqual(LIVE_FIRST === 'true' ? ['missing'] : [])
      if (LIVE_FIRST === 'true') start({}, runJanitor)
      const expected = expectedRows('tour', 'actions').map(({ global_sequence }) => ({ global_sequence }))
      const rows = () => seen.results.flatMap(({ data }) => data.actions_stream)
      await expect.poll(() => rows().at(-1), AT_ONCE).toEqual(expected.at(-1))
      expect(rows()).toEqual(expected)
    },
  )
})
