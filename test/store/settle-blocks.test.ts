import { sql } from 'kysely'
import { expect, test } from 'vitest'
import { seeded } from '../../src/devchain/traffic.js'
import { registerChain } from '../../src/store/catalog/chains.js'
import { undoFrom } from '../../src/store/forks/undo-fork.js'
import { deleteContractData } from '../../src/store/history/block-rows.js'
import { PartitionMaker } from '../../src/store/partitions/partitions.js'
import { updateProgress, writeLocked } from '../../src/store/progress/progress.js'
import { dropDeletesUnder, listOlderDeletes, unlistDeletes } from '../../src/store/state/deleted-rows.js'
import { settleBlocks } from '../../src/store/state/settle-blocks.js'
import { testDatabase } from '../support/postgres/databases.js'

const [CHAIN, PARTITION_SIZE, KEYS] = ['l1', 10, 60]

const insertDeltas = (deltas) => sql`
  INSERT INTO table_deltas (chain, contract, "table", scope, row_key, primary_key, data, block_num, present)
  SELECT ${CHAIN}, 'game', 'items', 'game', key, label, '{}', block, present
  FROM json_to_recordset(${JSON.stringify(deltas)}) d (key integer, label text, block integer, present boolean)`

async function chainOf(tip) {
  const { database, query } = await testDatabase()
  await registerChain(database, { name: CHAIN, id: '1'.repeat(64), rpcEndpoint: '', partitionSize: PARTITION_SIZE })
  await new PartitionMaker(database, CHAIN, PARTITION_SIZE).ensure({ first: 1, last: tip })
  await updateProgress(database, CHAIN, { tip })
  /** Puts the deltas in the place of the range's: as a fork if the range ends at the tip, else as a rewrite. */
  const store = (range, deltas) =>
    writeLocked(database, CHAIN, async (transaction, progress) => {
      const forks = range.last === tip
      const lost = forks
        ? await undoFrom(transaction, CHAIN, progress, range.first)
        : await deleteContractData(transaction, CHAIN, range)
      if (!forks) await unlistDeletes(transaction, CHAIN, lost, range)
      await transaction.rows(insertDeltas(deltas))
      await settleBlocks(transaction, CHAIN, progress, { ...range, lost })
      await updateProgress(transaction, CHAIN, { tip })
    })
  const rows = () => query('SELECT row_key::integer AS key, primary_key AS label FROM table_rows ORDER BY 1')
  return { database, query, store, rows }
}

test.each([
  ['from genesis', 0],
  ['on a load, which deltas outrank from the middle on', 35],
])(
  'ranges that are stored, rewritten and forked in any order give each row its newest version: %s',
  async (_, from) => {
    const [tip, random] = [70, seeded(from + 1)]
    const below = (limit) => Math.floor(random() * limit)
    const { query, store, rows } = await chainOf(tip)
    const keys = Array.from({ length: KEYS }, (_, key) => key)
    const isLoaded = (key) => from > 0 && key % 2 === 0
    if (from > 0) {
      await query(`
      INSERT INTO internal.state_loads (chain, contract, "table", selection, stamp, deltas_from, whole_from, next_scope)
      VALUES ('${CHAIN}', 'game', 'items', '{}', 60, ${from}, 60, NULL);
      INSERT INTO internal.base_rows (chain, contract, "table", scope, row_key, primary_key, data, block_num)
      SELECT '${CHAIN}', 'game', 'items', 'game', key, 'loaded', '{}', 60 FROM generate_series(0, ${KEYS - 1}, 2) key;
      INSERT INTO table_rows SELECT * FROM internal.base_rows`)
    }
    let stored = []
    for (let step = 0; step < 30; step++) {
      const first = step % 5 === 4 ? tip - below(8) : 1 + below(tip)
      const range = { first, last: step % 5 === 4 ? tip : Math.min(tip, first + below(12)) }
      const deltas = []
      for (let block = first; block <= range.last; block++) {
        for (const key of keys.filter(() => random() < 0.06))
          deltas.push({ key, block, label: `${block} in step ${step}`, present: random() < 0.6 })
      }
      await store(range, deltas)
      stored = [...stored.filter(({ block }) => block < first || block > range.last), ...deltas]
      const expected = keys.flatMap((key) => {
        const [newest] = stored.filter((one) => one.key === key && one.block >= from).sort((a, b) => b.block - a.block)
        if (newest) return newest.present ? [{ key, label: newest.label }] : []
        return isLoaded(key) ? [{ key, label: 'loaded' }] : []
      })
      expect(await rows(), `step ${step}`).toEqual(expected)
    }
  },
)

test('a row that an older release deleted stays deleted, before and after the janitor has listed it', async () => {
  const { database, query, store, rows } = await chainOf(50)
  const deletes = [1, 2].map((key) => ({ key, label: 'gone', block: 20 * key, present: false }))
  await database.transaction(async (transaction) => {
    await transaction.rows(insertDeltas(deletes))
    await transaction.rows(sql`UPDATE internal.progress SET stored = '{[11,51)}'`)
  }, 'BEGIN; SET LOCAL shipgraph.writer = on')
  const backfill = (block) =>
    store(
      { first: block, last: block },
      [1, 2, 3].map((key) => ({ key, label: `${block}`, block, present: true })),
    )
  await backfill(5)
  expect(await rows()).toEqual([{ key: 3, label: '5' }])

  await query('DELETE FROM internal.deleted_rows')
  const left = []
  while (left.at(-1) !== 0) left.push(await listOlderDeletes(database, CHAIN))
  expect(left).toEqual([40, 30, 20, 10, 0])
  await backfill(6)
  expect(await rows()).toEqual([{ key: 3, label: '6' }])

  await dropDeletesUnder(database, CHAIN, 21)
  expect(await query('SELECT block_num FROM internal.deleted_rows')).toEqual([{ block_num: 40 }])
})

test('a delete that an older release took back in a fork does not outrank a backfill', async () => {
  const { database, query, store, rows } = await chainOf(50)
  await store({ first: 50, last: 50 }, [{ key: 1, label: 'gone', block: 50, present: false }])
  await query(`BEGIN; SET LOCAL shipgraph.writer = on;
    DELETE FROM table_deltas; UPDATE internal.progress SET stored = '{[11,50)}'; COMMIT`)
  while ((await listOlderDeletes(database, CHAIN)) > 0);
  await store({ first: 5, last: 5 }, [{ key: 1, label: 'kept', block: 5, present: true }])
  expect(await rows()).toEqual([{ key: 1, label: 'kept' }])
})
