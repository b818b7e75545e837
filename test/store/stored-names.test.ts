import { expect, test } from 'vitest'
import { nameBits } from '../../src/store/history/name-bits.js'
import { listOlderNames } from '../../src/store/history/stored-names.js'
import { devRig } from '../support/rig.js'

const LISTED = 'SELECT relation, contract, name, blocks::text FROM internal.stored_names ORDER BY 1, 2, 3'
const STORED = `SELECT relation, contract, name, range_agg(int4range(first_block, last_block + 1))::text AS blocks FROM (
    SELECT 'actions' AS relation, contract, action AS name, block_num FROM actions
    UNION SELECT 'table_deltas', contract, "table", block_num FROM table_deltas) used
  JOIN internal.partitions ON block_num BETWEEN first_block AND last_block GROUP BY 1, 2, 3 ORDER BY 1, 2, 3`
const UNLISTED = `SELECT * FROM (${STORED}) stored WHERE NOT EXISTS (
  SELECT FROM internal.stored_names n WHERE (n.relation, n.contract, n.name) = (stored.relation, stored.contract, stored.name)
    AND n.blocks @> stored.blocks::int4multirange)`
const ACCOUNTS = 'SELECT account, block_num, name_bits FROM internal.account_blocks ORDER BY 1, 2'

test('the aids of the planner hold every name, however its rows were stored', async (context) => {
  const { index, query, value, database } = await devRig(context, { env: { PARTITION_SIZE: '16' } })
  const isComplete = () => value('SELECT names_listed FROM internal.progress')
  await index({ to: 40 })
  expect((await query(STORED)).length).toBeGreaterThan(3)
  expect([await query(UNLISTED), await isComplete()]).toEqual([[], true])

  const written = await query(ACCOUNTS)
  await query(`SELECT internal.index_accounts('l1', 1, 40)`)
  expect(await query(ACCOUNTS)).toEqual(written)

  for (const edit of [
    `UPDATE actions SET action = 'renamed' WHERE global_sequence = (SELECT max(global_sequence) FROM actions)`,
    `UPDATE table_deltas SET "table" = 'moved' WHERE block_num = (SELECT max(block_num) FROM table_deltas) AND "table" = 'accounts'`,
  ]) {
    await query(edit)
    expect([(await query(UNLISTED)).length, await isComplete()]).toEqual([1, false])
    await query('DELETE FROM internal.stored_names')
    await listOlderNames(database, 'l1', new AbortController().signal)
    expect([await query(LISTED), await isComplete()]).toEqual([await query(STORED), true])
  }

  const names = ['', 'eosio.token', 'é', 'zzzzzzzzzzzzj']
  const inSql = await query('SELECT internal.name_bits(a, b) AS bits, a, b FROM unnest($1::text[]) a, unnest($1) b', [
    names,
  ])
  expect(inSql.map(({ a, b }) => nameBits(a, b))).toEqual(inSql.map(({ bits }) => bits))
})
