import { afterAll, beforeAll, expect, test } from 'vitest'
import { createDatabase } from '../support/postgres/databases.js'

let created: Awaited<ReturnType<typeof createDatabase>>
beforeAll(async () => {
  created = await createDatabase()
  await created.query(`
    INSERT INTO chains (chain_name, chain_id) VALUES ('l1', 'id');
    INSERT INTO internal.progress (chain, partition_size, floor, tip, wanted, stored)
      VALUES ('l1', 100, 10, 50, '{[10,)}', '{[10,51)}');
    INSERT INTO manifests (app_id, app_name) VALUES (gen_random_uuid(), 'app');
    INSERT INTO whitelists (app_id, chain, contract) SELECT app_id, 'l1', unnest('{*,one,two}'::text[]) FROM manifests;
    INSERT INTO internal.coverage SELECT app_id, chain, contract, '{[10,51)}' FROM whitelists;
    INSERT INTO internal.abi_versions (chain, contract, block_num, global_sequence, raw, abi_hash, tables, read_at)
      VALUES ('l1', 'two', 10, -1, '', '', '{}', 45);
    INSERT INTO internal.state_loads (chain, contract, "table", selection, stamp, deltas_from, whole_from, next_scope)
      VALUES ('l1', 'one', 'rows', '{}', 30, 10, 48, NULL);
    INSERT INTO internal.state_reads (load_id, first_scope, head_nums, head_ids, last_fork)
      SELECT id, '', '{48}', '{id}', 0 FROM internal.state_loads;
    UPDATE whitelists SET history_ready = true`)
})
afterAll(() => created.drop())

const assume = (contract) => `
  INSERT INTO internal.abi_versions (chain, contract, block_num, global_sequence, raw, abi_hash, tables)
  VALUES ('l1', '${contract}', 20, -1, '', '', '{}')`

const FINISHED_LOAD = `
  INSERT INTO internal.state_loads (chain, contract, "table", selection, stamp, deltas_from, whole_from, next_scope)
  VALUES ('l1', 'two', 'rows', '{}', 20, 20, 20, NULL)`

test.each([
  [`UPDATE internal.progress SET tip = 51, stored = '{[10,52)}', snapshots = snapshots`, ''],
  [`UPDATE internal.progress SET wanted = '{[20,)}'`, ''],
  [`UPDATE internal.progress SET wanted = '{[5,)}'`, '* one two'],
  [`UPDATE internal.progress SET snapshots = '{[20,21)}'`, '* one two'],
  ['UPDATE internal.progress SET tip = 49', ''],
  ['UPDATE internal.progress SET tip = 47', '* one'],
  [`SELECT internal.forget_blocks('l1', '{[45,46)}')`, '* two'],
  [assume('one'), 'one'],
  [assume('two'), '* two'],
  [`UPDATE internal.state_loads SET next_scope = ''`, '* one'],
  [FINISHED_LOAD, '* two'],
  [`INSERT INTO internal.rewrites VALUES ('l1', 'two', '{[10,20)}')`, '* two'],
  [`INSERT INTO internal.rewrites VALUES ('l1', '*', '{[10,20)}')`, ''],
  [`UPDATE whitelists SET tables = '["*"]' WHERE contract = 'one'`, 'one'],
])('whoever runs %s clears history_ready of "%s"', async (statement, cleared) => {
  const [, , { rows }] = await created.database.pool.query(`BEGIN; ${statement};
    SELECT contract FROM whitelists WHERE NOT history_ready ORDER BY contract COLLATE "C"; ROLLBACK`)
  expect(rows.map(({ contract }) => contract).join(' ')).toBe(cleared)
})
