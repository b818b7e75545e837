import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { readLayout } from '../../src/graphql/plan/layout.js'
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
  const { index, query, database, url } = await devRig(context, { env: { PARTITION_SIZE: '16' } })
  const isComplete = async () => (await readLayout(query, [])).chains[0].hasNamesListed
  const list = () => listOlderNames(database, 'l1', new AbortController().signal)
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
    await list()
    expect([await query(LISTED), await isComplete()]).toEqual([await query(STORED), true])
  }

  // An edit that stays open holds up neither the indexer nor the janitor, and is listed once it commits.
  const editor = new pg.Client(url).on('error', () => {})
  await editor.connect()
  onTestFinished(() => editor.end())
  await query('UPDATE internal.progress SET names_listed = false')
  await editor.query(`BEGIN; UPDATE actions SET action = 'late' WHERE action = 'renamed'`)
  await list()
  await editor.query(`UPDATE actions SET action = 'later' WHERE action = 'late'`)
  await query('SELECT FROM internal.progress FOR UPDATE NOWAIT')
  await editor.query('COMMIT')
  expect([(await query(UNLISTED)).length, await isComplete()]).toEqual([1, false])
  await list()
  expect([await query(UNLISTED), await isComplete()]).toEqual([[], true])

  const names = ['', 'eosio.token', 'é', 'zzzzzzzzzzzzj']
  const inSql = await query('SELECT internal.name_bits(a, b) AS bits, a, b FROM unnest($1::text[]) a, unnest($1) b', [
    names,
  ])
  expect(inSql.map(({ a, b }) => nameBits(a, b))).toEqual(inSql.map(({ bits }) => bits))
})
