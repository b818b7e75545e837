import { describe, expect, test, vi } from 'vitest'
import { StreamReader } from '../../src/graphql/live/stream-reader.js'
import { runHeadSyncer } from '../../src/indexer/head-syncer.js'
import { runJanitor } from '../../src/janitor/janitor.js'
import { writeFiles } from '../support/cli.js'
import { ask, post, socketClient, watch } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { SOON, until } from '../support/waiting.js'
import { FOLDED_TO, foldedRig } from './folded-rig.js'

const OMITTED = /omitted \(OMIT=old-deltas\).*history-incomplete/

describe.skipIf(lacksRecordings())('with OMIT=old-deltas', () => {
  test('the API answers exactly, or says that deltas are omitted', async (context) => {
    const { url, fold } = await foldedRig(context)
    await fold()
    const { origin } = await startApiOn(url)
    const all = expectedRows('forks', 'table_deltas')
    const kept = all.map(({ block_num }) => block_num).filter((block) => block > FOLDED_TO)
    const time = expectedRows('forks', 'blocks').find(({ block_num }) => block_num === FOLDED_TO).timestamp
    const later = `block_num: {_gt: ${FOLDED_TO}}`
    const byKey = ({ block_num, contract, table, scope, row_key }) =>
      `table_deltas_by_pk(chain: "l1", block_num: ${block_num}, contract: "${contract}", table: "${table}",
        scope: "${scope}", row_key: "${row_key}") { block_num }`

    for (const field of [
      'table_deltas { block_num }',
      'table_deltas(limit: 1) { block_num }',
      'table_deltas(where: {contract: {_eq: "nobody"}}) { block_num }',
      `table_deltas(where: {block_num: {_gte: ${FOLDED_TO}}}) { block_num }`,
      'table_deltas(where: {block_num: {_in: [350, 200]}}) { block_num }',
      `table_deltas(where: {_or: [{${later}}, {present: {_eq: false}}]}) { block_num }`,
      `table_deltas(where: {block: {timestamp: {_gte: "${time}"}}}) { block_num }`,
      `table_deltas(order_by: {block_num: desc}, limit: ${kept.length + 1}) { block_num }`,
      `table_deltas(order_by: {block_num: desc}, limit: 1, offset: ${kept.length}) { block_num }`,
      'table_deltas(order_by: {row_key: desc}, limit: 1) { block_num }',
      'table_deltas_aggregate { aggregate { count } }',
      byKey(all.find(({ block_num }) => block_num > 100)),
      `table_rows(at_block: ${FOLDED_TO - 1}) { block_num }`,
    ])
      expect(JSON.stringify(await post(origin, { query: `{ ${field} }` })), field).toMatch(OMITTED)

    const blocksOf = async (args) =>
      (await ask(origin, `{ table_deltas(${args}) { block_num } }`)).table_deltas.map((row) => row.block_num)
    expect(await blocksOf(`where: {${later}}`)).toEqual(kept)
    expect(await blocksOf(`where: {block: {timestamp: {_gt: "${time}"}}}`)).toEqual(kept)
    expect(await blocksOf(`order_by: {block_num: desc}, limit: ${kept.length}`)).toEqual(kept.toReversed())
    expect(await blocksOf('where: {chain: {_eq: "other"}}')).toEqual([])
    expect(
      await ask(origin, `{ table_deltas_aggregate(where: {${later}}) { aggregate { count } } ${byKey(all.at(-1))} }`),
    ).toEqual({
      table_deltas_aggregate: { aggregate: { count: kept.length } },
      table_deltas_by_pk: { block_num: kept.at(-1) },
    })

    const client = socketClient(origin)
    const subscribe = (field) => watch(client, `subscription { ${field} }`)
    const stream = (block, ordering) =>
      `table_deltas_stream(batch_size: 50, cursor: {initial_value: {block_num: ${block}}, ordering: ${ordering}}) {
        block_num }`
    for (const field of [
      stream(FOLDED_TO - 1, 'ASC'),
      stream(398, 'DESC'),
      'table_deltas_stream(batch_size: 5, cursor: {initial_value: {row_key: "0"}}) { block_num }',
      'table_deltas(limit: 1) { block_num }',
      'table_deltas_aggregate { aggregate { count } }',
      'events(from_block: 1) { table_deltas { block_num } }',
    ]) {
      const seen = subscribe(field)
      await expect
        .poll(() => JSON.stringify([seen.failure, seen.results.at(-1)]), { ...SOON, message: field })
        .toMatch(OMITTED)
    }
    const [streamed, deltas, actions] = [
      stream(FOLDED_TO, 'ASC'),
      `events(from_block: ${FOLDED_TO + 1}) { table_deltas { block_num } }`,
      'events(from_block: 1) { actions { block_num } }',
    ].map(subscribe)
    const blocksIn = (seen, rowsOf) => () =>
      seen.results.flatMap(({ data }) => rowsOf(data)).map((row) => row.block_num)
    await expect
      .poll(
        blocksIn(streamed, (data) => data.table_deltas_stream),
        SOON,
      )
      .toEqual(kept)
    await expect
      .poll(
        blocksIn(deltas, (data) => data.events.table_deltas),
        SOON,
      )
      .toEqual(kept)
    await expect
      .poll(
        blocksIn(actions, (data) => data.events.actions),
        SOON,
      )
      .toEqual(expectedRows('forks', 'actions').map(({ block_num }) => block_num))
  })

  test('a subscription to the newest deltas follows the head while older ones are folded', async (context) => {
    const { url, node, start, value, standsAt } = await foldedRig(context, { replay: { at: 200 } })
    start()
    await until(() => value('SELECT count(*) > 0 FROM omissions'))
    const client = socketClient((await startApiOn(url)).origin)
    const seen = watch(client, 'subscription { table_deltas(order_by: {block_num: desc}, limit: 3) { block_num } }')
    await expect.poll(seen.last, SOON).toBeDefined()
    for (let steps = 0; steps < 5; steps++) {
      node.advance(1)
      await standsAt(node.head)
    }
    const newest = await value('SELECT max(block_num) FROM table_deltas')
    await expect.poll(() => seen.last()?.table_deltas[0].block_num, SOON).toBe(newest)
    expect([seen.failure, ...seen.results.map(({ errors }) => errors)].filter(Boolean)).toEqual([])
  })

  test('a stream that has had no row is not refused when the blocks that it searched are folded', async (context) => {
    const { url, node, start, value, standsAt } = await foldedRig(context, { replay: { at: 60 } })
    start({}, runHeadSyncer)
    await standsAt(node.head)
    const reads = vi.spyOn(StreamReader.prototype, 'next')
    context.onTestFinished(() => reads.mockRestore())
    const readersAt = (tip) =>
      [...new Set(reads.mock.contexts)].filter(({ memory }) => memory?.chains.get('l1')?.tip >= tip)
    const client = socketClient((await startApiOn(url)).origin)
    const streamOf = (where) =>
      watch(
        client,
        `subscription { table_deltas_stream(batch_size: 1000, cursor: {initial_value: {block_num: 0}}, where: ${where}) {
          block_num } }`,
      )
    const wanted = expectedRows('forks', 'table_deltas')
      .map(({ block_num }) => block_num)
      .filter((block) => block > FOLDED_TO)
    const quiet = streamOf('{contract: {_eq: "nobody"}}')
    const late = streamOf(`{_not: {block_num: {_lte: ${FOLDED_TO}}}, block: {irreversible: {_eq: true}}}`)
    const opened = streamOf('{}')
    await until(() => opened.results.length > 0 && readersAt(60).length === 3)
    opened.stop()
    // Blocks that are folded before a stream has searched them are rightly refused.
    while (node.head <= FOLDED_TO) node.advance()
    await until(() => readersAt(FOLDED_TO + 1).some(({ asWritten }) => asWritten.readsFinality))
    start({}, runJanitor)
    node.advance(1000)
    await expect.poll(() => value('SELECT max(last_block) FROM omissions'), SOON).toBe(FOLDED_TO)
    await expect.poll(() => late.results[0]?.data?.table_deltas_stream[0].block_num, SOON).toBe(wanted[0])
    expect([quiet.failure, ...quiet.results, late.failure].filter(Boolean)).toEqual([])
  })

  test('folding waits for a consumer, and a later one must ignore deltas or begin above them', async (context) => {
    const { url, cwd, cli, value, query, index } = await foldedRig(context)
    const counter = (part, table) => `
      export const setup = (db) =>
        db.schema.createTable('${table}').ifNotExists().addColumn('count', 'integer').execute()
      export const onBlock = (block, db) => db.insertInto('${table}').values({ count: block.${part}.length }).execute()`
    writeFiles(cwd, {
      'deltas.mjs': counter('table_deltas', 'seen_deltas'),
      'actions.mjs': `${counter('actions', 'seen_actions')}; export const ignoresDeltas = true`,
      'late.mjs': counter('table_deltas', 'seen_late'),
    })
    const counted = (table) => () => value(`SELECT sum(count)::int FROM ${table}`).catch(() => 0)
    await index({ to: 397 })
    await query(`INSERT INTO internal.consumers (chain, name) VALUES ('l1', 'plugin deltas.mjs')`)
    const withoutIt = cli('start')
    await until(async () => (await value('SELECT count(sealed_at)::int FROM internal.partitions')) === 3)
    expect(await query('TABLE omissions')).toEqual([])
    await expect.poll(withoutIt.output, SOON).toContain('blocks 201 to 300 keep their deltas until every consumer')
    await withoutIt.stop()

    const withIt = cli('start', { PLUGINS: 'deltas.mjs' })
    await expect.poll(() => value('SELECT max(last_block) FROM omissions'), SOON).toBe(FOLDED_TO)
    await expect.poll(counted('seen_deltas'), SOON).toBe(expectedRows('forks', 'table_deltas').length)
    await withIt.stop()

    const late = cli('start', { PLUGINS: 'actions.mjs,late.mjs' })
    await expect.poll(counted('seen_actions'), SOON).toBe(expectedRows('forks', 'actions').length)
    await expect.poll(late.output, SOON).toMatch(/late\.mjs.*are omitted \(OMIT=old-deltas\)/)

    const client = socketClient((await startApiOn(url)).origin)
    const seen = watch(client, `subscription { events(from_block: ${FOLDED_TO + 1}) { block_num cursor } }`)
    const { block_num: first, cursor } = await until(() => seen.results[0]?.data.events)
    await query(`UPDATE internal.consumers SET cursor = '${cursor}' WHERE chain = 'l1' AND name = 'plugin late.mjs'`)
    await expect
      .poll(counted('seen_late'), SOON)
      .toBe(expectedRows('forks', 'table_deltas').filter(({ block_num }) => block_num > first).length)
  })
})
