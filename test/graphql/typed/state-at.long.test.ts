// at_block chooses among several ways to find a table's rows. These made-up tables lead it to each of them.

import { sql } from 'kysely'
import { describe, expect, test } from 'vitest'
import { seeded } from '../../../src/devchain/traffic.js'
import { Engine } from '../../../src/graphql/engine.js'
import { writeLocked } from '../../../src/store/progress/progress.js'
import { idsOfDeltas } from '../../../src/store/shards/deltas.js'
import { settleRows } from '../../../src/store/state/table-rows.js'
import { ask } from '../../support/clients.js'
import { startApiOn } from '../../support/in-process.js'
import { afterEdit, isOnCitus } from '../../support/postgres/citus.js'
import { devRig } from '../../support/rig.js'
import { beforeSuite } from '../../support/served.js'
import { range } from './fold.js'

const TIP = 120
const random = seeded(Number(process.env.SEED ?? 1))
const below = (count) => Math.floor(random() * count)
const pick = (from) => from[below(from.length)]

/** Only guestbook has a mapping, which labels a row by its owner. */
const TABLES = [
  { contract: 'eosio.token', table: 'busy', scopes: 2, keys: 30, changes: 45, deletes: 0.03 },
  { contract: 'eosio.token', table: 'hot', scopes: 1, keys: 2, changes: 9, deletes: 0 },
  { contract: 'eosio.token', table: 'queue', scopes: 1, keys: 400, changes: 6, deletes: 0.5 },
  { contract: 'eosio.token', table: 'wallets', scopes: 150, keys: 2, changes: 4, deletes: 0.1 },
  { contract: 'eosio.token', table: 'gone', scopes: 1, keys: 1, changes: 1, deletes: 1, until: 60 },
  { contract: 'guestbook', table: 'owned', scopes: 2, keys: 100, changes: 8, deletes: 0.1 },
]

const idOf = (row) => `${row.contract} ${row.table} ${row.scope} ${row.row_key}`
const DELTAS = TABLES.flatMap(({ contract, table, scopes, keys, changes, deletes, until = TIP }) =>
  range(2, until).flatMap((block_num) => {
    const inBlock = range(1, changes).map(() => {
      const [row_key, data] = [below(keys), { owner: random() < 0.2 ? '7' : `o${below(60)}`, size: below(5) }]
      const primary_key = contract === 'guestbook' ? data.owner : String(row_key)
      const present = random() >= deletes || (until < TIP && block_num < until)
      return { contract, table, scope: `s${below(scopes)}`, row_key, primary_key, data, block_num, present }
    })
    return [...new Map(inBlock.map((row) => [idOf(row), row])).values()]
  }),
)

const stateAt = (block) =>
  [...new Map(DELTAS.filter((row) => row.block_num <= block).map((row) => [idOf(row), row])).values()].filter(
    (row) => row.present,
  )

/** A filter near some delta, with the same as a function. */
function randomFilter({ scope, row_key, primary_key, data }) {
  const [other, key] = [pick(DELTAS), String(row_key)]
  return pick([
    [{ scope: { _eq: scope } }, (row) => row.scope === scope],
    [{ scope: { _in: [scope] } }, (row) => row.scope === scope],
    [{ scope: { _in: [scope, 's1'] } }, (row) => [scope, 's1'].includes(row.scope)],
    [{ scope: { _gt: scope } }, (row) => row.scope > scope],
    [{ row_key: { _eq: key } }, (row) => row.row_key === row_key],
    [{ row_key: { _lte: key } }, (row) => row.row_key <= row_key],
    [{ primary_key: { _eq: primary_key } }, (row) => row.primary_key === primary_key],
    [{ primary_key: { _eq: primary_key } }, (row) => row.primary_key === primary_key],
    [
      { primary_key: { _in: [primary_key, other.primary_key] } },
      (row) => [primary_key, other.primary_key].includes(row.primary_key),
    ],
    [{ data: { _contains: { size: data.size } } }, (row) => row.data.size === data.size],
    [
      { _not: { scope: { _eq: scope }, block_num: { _gt: 50 } } },
      (row) => !(row.scope === scope && row.block_num > 50),
    ],
    [
      { _or: [{ scope: { _eq: scope } }, { primary_key: { _eq: primary_key } }] },
      (row) => row.scope === scope || row.primary_key === primary_key,
    ],
  ])
}

function comparing(orderBy) {
  const asked = orderBy.flatMap(Object.entries)
  const keys = [...asked, ...['contract', 'table', 'scope', 'row_key'].map((name) => [name, asked[0]?.[1] ?? 'asc'])]
  return (a, b) => {
    const [name, direction] = keys.find(([name]) => a[name] !== b[name])
    return a[name] < b[name] === (direction === 'asc') ? -1 : 1
  }
}

const ORDERS = [
  [],
  [],
  [{ scope: 'desc' }],
  [{ row_key: 'desc' }],
  [{ row_key: 'asc' }],
  [{ scope: 'asc' }, { row_key: 'desc' }],
  [{ contract: 'desc' }],
  [{ block_num: 'desc' }],
]
const QUERY = `query ($at: Int, $where: table_rows_bool_exp, $order: [table_rows_order_by!], $limit: Int, $offset: Int) {
  table_rows(at_block: $at, where: $where, order_by: $order, limit: $limit, offset: $offset) {
    contract table scope row_key primary_key data block_num } }`

describe('at_block on made-up tables in 12 partitions', () => {
  let [rig, origin] = []
  beforeSuite(async (cleanUp) => {
    rig = await devRig(
      { onTestFinished: cleanUp },
      { blocks: TIP, chain: { traffic: 0 }, env: { PARTITION_SIZE: '10' } },
    )
    const mapping = { chain: 'l1', contract: 'guestbook', tables: [{ table: 'owned', table_key: 'owner' }] }
    await rig.apply({ 'mappings/guestbook.yml': JSON.stringify(mapping) })
    await rig.index({ to: TIP })
    await rig.query('INSERT INTO table_deltas SELECT * FROM jsonb_populate_recordset(NULL::table_deltas, $1)', [
      JSON.stringify(DELTAS.map((row) => ({ ...row, chain: 'l1' }))),
    ])
    await afterEdit(rig.query)
    await writeLocked(rig.database, 'l1', (transaction) =>
      settleRows(transaction, 'l1', idsOfDeltas(transaction, sql`true`)),
    )
    await rig.query('VACUUM ANALYZE')
    ;({ origin } = await startApiOn(rig.url, { CACHE_MB: '0' }, cleanUp))
  }, 600_000)

  async function expectModel(queries) {
    let found = 0
    for (let count = 0; count < queries; count++) {
      const { contract, table } = pick(TABLES)
      const near = pick(DELTAS.filter((row) => row.table === table))
      const tables = random() < 0.85 ? [table] : TABLES.map((one) => one.table)
      const filters = range(1, below(3)).map(() => randomFilter(near))
      const ofContract = tables.length === 1 && random() < 0.8 ? { contract: { _eq: contract } } : {}
      const where = { ...ofContract, table: { _in: tables }, _and: filters.map(([filter]) => filter) }
      const at = pick([near.block_num, near.block_num, 1 + below(TIP), TIP - below(8)])
      const [order, limit, offset] = [pick(ORDERS), pick([1, 7, 1000]), pick([0, 0, 3])]
      const expected = stateAt(at)
        .filter((row) => tables.includes(row.table) && filters.every(([, meets]) => meets(row)))
        .sort(comparing(order))
        .slice(offset, offset + limit)
        .map(({ present, ...row }) => ({ ...row, row_key: String(row.row_key) }))
      const variables = { at, where, order, limit, offset }
      expect((await ask(origin, QUERY, variables)).table_rows, JSON.stringify(variables)).toEqual(expected)
      found += Number(expected.length > 0)
    }
    expect(found).toBeGreaterThan(queries / 2)
  }

  test('random queries equal a fold of the deltas', () => expectModel(250), 600_000)

  test('a table that no ABI names is found when all of its rows are deleted', async () => {
    const { table_rows } = await ask(origin, '{ table_rows(at_block: 59) { table } }')
    expect(table_rows.filter(({ table }) => table === 'gone')).toHaveLength(1)
  })

  // The plan of a shard's statement is not shown.
  test.skipIf(isOnCitus()).each([
    ['table: {_eq: "hot"}', 2],
    ['table: {_eq: "busy"}, primary_key: {_eq: "5"}', 2],
    ['table: {_eq: "busy"}, scope: {_eq: "s1"}, primary_key: {_eq: "5"}', 1],
    ['table: {_eq: "busy"}', 5],
  ])('%s fetches no more versions than the %i rows that it can give', async (filter, limit) => {
    let fetched = 0
    const add = (node) => {
      if (node['Relation Name']?.startsWith('table_deltas') && node['Node Type'] !== 'Index Only Scan')
        fetched += (node['Actual Rows'] + (node['Rows Removed by Filter'] ?? 0)) * node['Actual Loops']
      node.Plans?.forEach(add)
    }
    const explain = async (text, values) => {
      add((await rig.query(`EXPLAIN (ANALYZE, FORMAT JSON) ${text}`, values))[0]['QUERY PLAN'][0].Plan)
      return []
    }
    const engine = new Engine({
      pool: { read: async (work) => ({ result: await work(explain) }), readCurrent: async () => [] },
      changes: {},
      limits: { rows: 1000, depth: 15, aliases: 10, connections: 2 },
    })
    const field = `table_rows(at_block: 75, where: {contract: {_eq: "eosio.token"}, ${filter}}, limit: ${limit})`
    await engine.prepare({ query: `{ ${field} { data } }` }, '').run(new AbortController().signal)
    expect(fetched).toBeGreaterThan(0)
    // The plan rounds its figures for each loop, and a deleted row is looked at too.
    expect(fetched).toBeLessThanOrEqual(2 * limit + 2)
  })

  test('so they do while the deletes of an older release are not listed', async () => {
    await rig.query(`DELETE FROM internal.deleted_rows WHERE block_num <= 90;
      UPDATE internal.progress SET deletes_unlisted_to = 90`)
    await expectModel(60)
  }, 600_000)
})
