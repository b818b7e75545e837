import { sql } from 'kysely'
import { expect, test } from 'vitest'
import { AT_ONCE } from '../../support/waiting.js'
import { counter, pluginRig, run, runPlugins } from './rig.js'

const TRANSACTION = 'SELECT pg_current_xact_id()::text AS id'

/** A plugin that notes what it is given. */
function recorder(name, more = {}) {
  const [rows, transactions] = [[], new Set()]
  async function onBlock({ block_num, actions, table_deltas }, db) {
    transactions.add((await run(db, TRANSACTION)).rows[0].id)
    for (const one of [...actions, ...table_deltas])
      rows.push(`${block_num} ${one.contract} ${one.action ?? one.table}`)
  }
  return { name, onBlock, rows, transactions, ...more }
}

test('a plugin gets just what it wants, in few transactions, and one that says nothing gets a block in each', async (context) => {
  const rig = await pluginRig(context, { blocks: 60, env: { PARTITION_SIZE: '20' } })
  const cases = [
    [undefined, /./],
    [[{ contract: 'eosio.token', actions: ['transfer'] }], /eosio.token transfer/],
    [[{ contract: 'guestbook' }], /guestbook/],
    [{ contracts: ['eosio.token', 'guestbook'], action: 'erase', tables: ['stat'] }, / (erase|stat)$/],
    [[{ actions: ['sign'] }, { contract: 'eosio.token', tables: ['*'] }], / (sign|accounts|stat)$/],
  ]
  const plugins = cases.map(([wants], index) => recorder(`case ${index}`, { wants, version: 'its own' }))
  const sieve = { filter: ({ action }) => action !== 'erase' }
  const filtered = recorder('filtered', { wants: [{ contract: 'guestbook', actions: ['*'] }] })
  await rig.plugins(...plugins, sieve, filtered)
  const all = await rig.value(`SELECT ARRAY(SELECT concat_ws(' ', block_num, contract, name) FROM (
    SELECT block_num, contract, action AS name, global_sequence FROM actions
    UNION ALL SELECT block_num, contract, "table", NULL FROM table_deltas) t ORDER BY block_num, global_sequence, contract, name)`)
  for (const [index, [, pattern]] of cases.entries())
    await expect.poll(() => plugins[index].rows, AT_ONCE).toEqual(all.filter((row) => pattern.test(row)))
  await expect.poll(() => filtered.rows, AT_ONCE).toEqual(all.filter((row) => row.endsWith('sign')))
  expect(plugins[0].transactions.size).toBe(new Set(all.map((row) => row.split(' ')[0])).size)
  expect(plugins[1].transactions.size).toBeLessThan(20)
})

test('a failure in a batch names its block, and the blocks before it are kept, once', async (context) => {
  const rig = await pluginRig(context)
  const { onBlock, ...plugin } = counter()
  const trap = {
    block: await rig.value(`SELECT min(block_num) FROM actions WHERE action = 'transfer' AND block_num > 20`),
  }
  const running = await rig.plugins({
    ...plugin,
    async onBlock(block, db) {
      await onBlock(block, db)
      if (block.block_num === trap.block) await run(db, 'SELECT 1 / 0').catch(() => {})
    },
  })
  await running.reports(`at block ${trap.block}: `)
  await rig.holdsTotals({ counts: (num) => num < trap.block })
  trap.block = 0
  await rig.holdsTotals()
})

test('an insert that is repeated gives true counts and errors', async (context) => {
  const rig = await pluginRig(context, { blocks: 20 })
  const insert = (db, table, id) => sql`INSERT INTO ${sql.id(table)} VALUES (${id})`.execute(db)
  const trap = { block: 15 }
  const running = await rig.plugins({
    name: 'inserts',
    tables: ['counts', 'odd'],
    setup: (db) =>
      run(
        db,
        `CREATE TABLE IF NOT EXISTS counts (id integer PRIMARY KEY); CREATE TABLE IF NOT EXISTS odd (id integer PRIMARY KEY);
        CREATE OR REPLACE FUNCTION keep_odd() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN CASE WHEN NEW.id % 2 = 1 THEN NEW END; END';
        CREATE OR REPLACE TRIGGER keep_odd BEFORE INSERT ON odd FOR EACH ROW EXECUTE FUNCTION keep_odd()`,
      ),
    async onBlock({ block_num }, db) {
      const { numAffectedRows } = await insert(db, 'odd', block_num)
      await insert(db, 'counts', block_num === trap.block ? 20 : 10 * block_num + Number(numAffectedRows))
    },
  })
  await running.says('at block 15: duplicate key')
  trap.block = 0
  const blocks = Array.from({ length: 19 }, (_, index) => index + 2)
  await expect
    .poll(() => rig.value('SELECT array_agg(id ORDER BY id) FROM app.counts'), AT_ONCE)
    .toEqual(blocks.map((block) => 10 * block + (block % 2)))
})

test('mistakes in `tables` are named, and a released plugin may have that export', async (context) => {
  const rig = await pluginRig(context, { blocks: 10 })
  const released = recorder('released', { tables: ['accounts'], version: '1.0', onUndo() {} })
  const running = await rig.plugins(
    counter(),
    counter({ name: 'keyless', tables: ['loose'], setup: (db) => run(db, 'CREATE TABLE loose (id integer)') }),
    counter({ name: 'misspelt', tables: ['snet'], setup: undefined }),
    { ...released, setup: (db) => run(db, 'CREATE TABLE IF NOT EXISTS seen (id integer)') },
  )
  await running.reports(/its table app.loose has no primary key/)
  await running.reports(/there is no table app.snet after its setup/)
  await expect.poll(() => released.transactions.size, AT_ONCE).toBe(9)
  expect(await rig.query('TABLE public.seen')).toEqual([])

  await rig.holdsTotals()
  await (await rig.plugins(counter({ name: 'other' }))).reports(
    /app.sent belongs to the plugin counter of the chain l1/,
  )
  await (await runPlugins(context, rig.url, [counter()], { CHAIN_NAME: 'l2' })).reports(/belongs to .* the chain l1/)
  await expect(rig.plugins(counter(), counter({ name: 'twin' }))).rejects.toThrow('both have sent in their tables')
  await expect(rig.plugins(counter({ wants: [{ contact: 'x' }] }))).rejects.toThrow('wants has the key contact')
  await rig.holdsTotals()
})

test('released plugins that export `wants` or `tables` for reasons of their own run as they did', async (context) => {
  const rig = await pluginRig(context, { blocks: 10 })
  const makes = (table) => (db) => run(db, `CREATE TABLE IF NOT EXISTS ${table} (id integer PRIMARY KEY)`)
  const before = recorder('upgraded', { setup: makes('kept') })
  const release = await rig.plugins(before)
  await expect.poll(() => before.transactions.size, AT_ONCE).toBe(9)
  await release.stop()
  const exports = [
    ...[['transfer'], 'deposits', { memo: /x/ }, new Set(['a']), [], {}, true].map((wants) => ({ wants })),
    { tables: ['accounts'], setup: makes('first') },
    { tables: ['accounts'], version: '1.2.0', setup: makes('second') },
    { tables: ['third'], version: '2.0.1', setup: makes('third'), onUndo() {} },
  ]
  const plugins = exports.map((more, index) => recorder(`released ${index}`, more))
  const upgraded = recorder('upgraded', { tables: ['kept'], version: 3, setup: makes('kept') })
  const running = await rig.plugins(...plugins, upgraded)
  for (const plugin of plugins) await expect.poll(() => plugin.rows, AT_ONCE).toEqual(before.rows)
  await rig.extend(1)
  await expect.poll(() => upgraded.transactions.size, AT_ONCE).toBe(1)
  await running.says('released 0: an export is ignored, since its wants is not like')
  expect(
    await rig.query(`SELECT schemaname, count(*)::integer FROM pg_tables
    WHERE tablename IN ('kept', 'first', 'second', 'third') GROUP BY 1`),
  ).toEqual([{ schemaname: 'public', count: 4 }])
})

test('a contract that is whitelisted later marks the tables of those that want it, and its gap stops no other', async (context) => {
  const rig = await pluginRig(context, { blocks: 20, manifest: ['eosio.token'] })
  const all = recorder('all', {
    tables: ['app.seen'],
    setup: (db) => run(db, 'CREATE TABLE IF NOT EXISTS seen (id integer PRIMARY KEY)'),
  })
  const running = await rig.plugins(counter(), all)
  await rig.holdsTotals()
  await expect.poll(() => all.rows, AT_ONCE).not.toEqual([])
  await rig.indexer.stop()
  await rig.apply(['eosio.token', 'guestbook'])
  expect(await rig.gaps()).toMatchObject([{ contract: 'guestbook' }])
  await running.stop()

  const again = await rig.plugins(counter({ version: 2, step: 2 }), all)
  await rig.holdsTotals({ step: 2 })
  await again.says('all: its history is incomplete: more of guestbook was whitelisted after')
  expect(again.said('counter: its history is incomplete')).toEqual([])
})
