import { describe, expect, test } from 'vitest'
import { Engine } from '../../../src/graphql/engine.js'
import { Problems } from '../../../src/runtime/problems.js'
import { listDeclaredIndexes } from '../../../src/store/partitions/declared-indexes.js'
import { ask } from '../../support/clients.js'
import { startApiOn } from '../../support/in-process.js'
import { keptLog } from '../../support/log.js'
import { afterEdit, isOnCitus } from '../../support/postgres/citus.js'
import { devRig } from '../../support/rig.js'
import { beforeSuite } from '../../support/served.js'
import { SOON } from '../../support/waiting.js'
import { range } from './fold.js'

const ACCOUNTS = { table: 'accounts', indexes: ['balance.amount'] }
const TRANSFERS = { action: 'transfer', indexes: ['quantity.amount'] }
const mapping = (more) => ({ 'mappings/token.yml': JSON.stringify({ chain: 'l1', contract: 'eosio.token', ...more }) })
const DIRECTIONS = ['asc', 'desc', 'asc_nulls_first', 'asc_nulls_last', 'desc_nulls_first', 'desc_nulls_last']
const SIZE = 6000

/** Three amounts that thousands share, and a quarter that are no amounts. */
const MADE_UP = range(1, SIZE).map((n) => ({ n, amount: n % 4 === 0 ? null : 1000000 + (n % 4) }))
const MADE_UP_AMOUNT = `CASE WHEN n % 4 = 0 THEN 'none' ELSE 1000000 + n % 4 || ' EOS' END`

/** Citus does not show the plan of a statement that runs on a shard. */
const seesPlans = (root) => !(isOnCitus() && root.startsWith('actions'))

describe('indexes that a mapping asks for', () => {
  let [rig, origin] = []
  const actionIndexes = () => listDeclaredIndexes(rig.database, { table: 'actions', chain: 'l1' })
  const typedIndexes = async () => (await actionIndexes()).filter(({ name }) => name.startsWith('actions_typed'))

  beforeSuite(async (cleanUp) => {
    rig = await devRig({ onTestFinished: cleanUp }, { blocks: 30, env: { PARTITION_SIZE: '10' } })
    await rig.index({ to: 30 })
    await rig.query(`
      DELETE FROM table_rows; DELETE FROM internal.actions WHERE action = 'transfer';
      INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data)
      SELECT 'l1', 'eosio.token', 'accounts', 's', n, n, jsonb_build_object('balance', ${MADE_UP_AMOUNT})
      FROM generate_series(1, ${SIZE}) n;
      INSERT INTO internal.actions
        (chain, global_sequence, parent, "timestamp", block_num, action_ordinal, contract, action, transaction_id,
         "authorization", data)
      SELECT 'l1', 100000 + n, 0, now(), 1 + (n - 1) * 30 / ${SIZE}, n, 'eosio.token', 'transfer', '', '',
        jsonb_build_object('quantity', ${MADE_UP_AMOUNT})
      FROM generate_series(1, ${SIZE}) n`)
    await afterEdit(rig.query)
    await rig.apply(mapping({ tables: [ACCOUNTS], actions: [TRANSFERS] }))
    ;({ origin } = await startApiOn(rig.url, {}, cleanUp))
  }, 600_000)

  test('relabel nothing, and are built on every partition', async () => {
    expect(await rig.query('SELECT FROM internal.relabels')).toEqual([])
    const running = rig.start()
    await expect.poll(typedIndexes, SOON).toMatchObject([{ isBuilt: true }])
    expect(running.said('built an index on balance.amount')).toHaveLength(1)
    await running.stop()
    await rig.query('ANALYZE')
  })

  /** An engine that knows of the indexes as they are now. */
  async function engineOn(query) {
    const engine = new Engine({
      pool: { read: async (work) => ({ result: await work(query) }), readCurrent: async () => [] },
      ...{ database: rig.database, chain: 'l1', changes: {}, log: keptLog().log, problems: new Problems() },
      limits: { rows: SIZE, depth: 15, aliases: 10, connections: 2 },
    })
    await engine.served.update()
    return engine
  }

  /** How many rows the query's statements look at. */
  async function rowsRead(query) {
    let read = 0
    const add = (node) => {
      if (/^(table_rows|actions_)/.test(node['Relation Name']))
        read += (node['Actual Rows'] + (node['Rows Removed by Filter'] ?? 0)) * node['Actual Loops']
      node.Plans?.forEach(add)
    }
    const explain = async (text, values) => {
      add((await rig.query(`EXPLAIN (ANALYZE, FORMAT JSON) ${text}`, values))[0]['QUERY PLAN'][0].Plan)
      return rig.query(text, values)
    }
    const engine = await engineOn(explain)
    await engine.prepare({ query }, '').run(new AbortController().signal)
    return read
  }

  describe.each([
    ['rows_eosio_token__accounts', 'balance', 'row_key'],
    ['actions_eosio_token__transfer', 'quantity', 'action_ordinal'],
  ])('%s', (root, member, numberColumn) => {
    test.each(DIRECTIONS)('in the order %s comes from the index, ties and nulls too', async (direction) => {
      const sign = direction.startsWith('asc') ? 1 : -1
      const nullsFirst = direction === 'desc' || direction.endsWith('first')
      const rank = ({ amount }) => (amount === null ? (nullsFirst ? -1e9 : 1e9) : sign * amount)
      const expected = MADE_UP.toSorted((a, b) => rank(a) - rank(b) || sign * (a.n - b.n)).map(({ n }) => n)
      const page = (offset) =>
        `{ rows: ${root}(order_by: {data: {${member}: {amount: ${direction}}}}, limit: 10, offset: ${offset}) {
          n: ${numberColumn} } }`
      for (const offset of [0, SIZE / 4 - 5, (SIZE * 3) / 4 - 5]) {
        const { rows } = await ask(origin, page(offset))
        expect(rows.map(({ n }) => Number(n))).toEqual(expected.slice(offset, offset + 10))
      }
      if (seesPlans(root)) expect(await rowsRead(page(0))).toSatisfy((read) => read >= 10 && read < 100)
    })
  })

  test('the newest actions with one value come from the index, and so do those with one of several', async () => {
    for (const amounts of [['1000002'], ['1000001', '1000003', '1000003.0']]) {
      const query = `{ rows: actions_eosio_token__transfer(
        where: {data: {quantity: {amount: {_in: ${JSON.stringify(amounts)}}}}}, order_by: {global_sequence: desc}, limit: 10
      ) { n: action_ordinal } }`
      const expected = MADE_UP.filter(({ amount }) => amounts.includes(String(amount))).map(({ n }) => ({ n }))
      expect((await ask(origin, query)).rows).toEqual(expected.toReversed().slice(0, 10))
      if (seesPlans('actions')) expect(await rowsRead(query)).toBeLessThan(SIZE / 20)
    }
  })

  test('the largest amounts within some blocks come from the index', async () => {
    const query = `{ rows: actions_eosio_token__transfer(
      where: {block_num: {_lte: 25}}, order_by: {data: {quantity: {amount: desc_nulls_last}}}, limit: 2
    ) { n: action_ordinal } }`
    expect((await ask(origin, query)).rows).toEqual([{ n: 4999 }, { n: 4995 }])
    if (seesPlans('actions')) expect(await rowsRead(query)).toBeLessThan(SIZE / 10)
  })

  test.each([
    ['_gt: "1000002"', [3, 7, 11]],
    ['_gt: "2000000"', [SIZE + 1, SIZE + 2]],
    ['_gt: "9000000"', []],
  ])('rows in the range %s come in key order, and few are read', async (filter, keys) => {
    await rig.query(`INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data)
      SELECT 'l1', 'eosio.token', 'accounts', 's', ${SIZE} + n, n, jsonb_build_object('balance', 3000000 - n || ' EOS')
      FROM generate_series(1, 2) n ON CONFLICT DO NOTHING`)
    const query = `{ rows: rows_eosio_token__accounts(where: {data: {balance: {amount: {${filter}}}}}, limit: 3) { row_key } }`
    const engine = await engineOn((text, values) => rig.query(text, values))
    const { data } = JSON.parse(await engine.prepare({ query }, '').run(new AbortController().signal))
    expect(data.rows.map(({ row_key }) => Number(row_key))).toEqual(keys)
    expect(await rowsRead(query)).toBeLessThan(200)
  })

  test('a new partition gets the index on actions, and it goes with the mapping', async () => {
    const leaves = () =>
      rig.value(`SELECT count(*)::integer FROM pg_indexes
        WHERE tablename LIKE 'actions_l1\\_\\_%' AND indexdef LIKE '%as_amount%'`)
    const before = await leaves()
    rig.chain.extend(25)
    await rig.index({ to: 55 })
    expect(await leaves()).toBeGreaterThan(before)
    await rig.apply(mapping({}))
    expect(await rig.query('SELECT FROM internal.relabels')).toEqual([])
    const running = rig.start()
    await expect.poll(leaves, SOON).toBe(0)
    await running.stop()
  })

  test('a change of a label still relabels', async () => {
    await rig.apply(mapping({ tables: [{ ...ACCOUNTS, table_key: 'balance' }] }))
    expect(await rig.query('SELECT contract FROM internal.relabels')).toEqual([{ contract: 'eosio.token' }])
  })
})
