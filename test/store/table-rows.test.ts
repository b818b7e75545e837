import { sql } from 'kysely'
import { expect, test } from 'vitest'
import { registerChain } from '../../src/store/catalog/chains.js'
import { inRange } from '../../src/store/history/block-rows.js'
import { PartitionMaker } from '../../src/store/partitions/partitions.js'
import { writeLocked } from '../../src/store/progress/progress.js'
import { idsOfDeltas } from '../../src/store/shards/deltas.js'
import { settleBlocks } from '../../src/store/state/settle-blocks.js'
import { settleRows } from '../../src/store/state/table-rows.js'
import { testDatabase } from '../support/postgres/databases.js'

const ROWS = 3000

async function emptyChains() {
  const { database, query } = await testDatabase()
  await query('ALTER TABLE table_rows SET (autovacuum_enabled = off)')
  for (const name of ['l1', 'l2']) {
    await registerChain(database, { name, id: name.at(-1).repeat(64), rpcEndpoint: '', partitionSize: 1000 })
    await new PartitionMaker(database, name, 1000).ensure({ first: 1, last: 1 })
  }
  /** Stores a delta for every `step`th row, settles them, and returns how many rows of tables that read. */
  const change = (chain, block, { present = true, step = 1, how }) =>
    writeLocked(database, chain, async (transaction) => {
      await transaction.rows(sql`
        INSERT INTO table_deltas (chain, contract, "table", scope, row_key, primary_key, data, block_num, present)
        SELECT ${chain}, 'game', 'items', 'game', n, n, jsonb_build_object('block', ${block}::integer), ${block}, ${present}
        FROM generate_series(${step}::integer, ${ROWS}, ${step}) n`)
      const read = async () =>
        (
          await transaction.first(
            sql`SELECT sum(seq_tup_read + idx_tup_fetch)::integer AS n FROM pg_stat_xact_user_tables`,
          )
        ).n
      const [before, range] = [await read(), { first: block, last: block }]
      const progress = { tip: how === 'at the tip' ? block : 100, deletes_unlisted_to: 0 }
      await (how === 'by search'
        ? settleRows(transaction, chain, idsOfDeltas(transaction, inRange(chain, range)))
        : settleBlocks(transaction, chain, progress, { ...range, lost: [] }))
      return (await read()) - before
    })
  const state = () => query('SELECT chain, block_num, count(*)::integer FROM table_rows GROUP BY 1, 2 ORDER BY 1, 2')
  return { change, state }
}

test.each(['at the tip', 'under the tip', 'by search'])(
  'with no statistics, a change reads a few rows and not its table (%s)',
  async (how) => {
    const { change, state } = await emptyChains()
    await change('l2', 1, { how })
    await change('l1', 1, { how })
    expect(await change('l1', 2, { step: 2, how })).toBeLessThan(5 * ROWS)
    expect(await change('l1', 3, { step: 3, present: false, how })).toBeLessThan(5 * ROWS)
    // The key after that of a row that is gone already is another row's, or the other chain's.
    expect(await change('l1', 4, { step: 6, present: false, how })).toBeLessThan(5 * ROWS)
    expect(await state()).toEqual([
      { chain: 'l1', block_num: 1, count: ROWS / 3 },
      { chain: 'l1', block_num: 2, count: ROWS / 3 },
      { chain: 'l2', block_num: 1, count: ROWS },
    ])
  },
)

test.each(['under the tip', 'by search'])(
  'an older delta neither replaces a newer one nor brings a deleted row back (%s)',
  async (how) => {
    const { change, state } = await emptyChains()
    await change('l1', 5, { step: 2, how: 'at the tip' })
    await change('l1', 6, { step: 3, present: false, how: 'at the tip' })
    await change('l1', 1, { how })
    expect(await state()).toEqual([
      { chain: 'l1', block_num: 1, count: ROWS / 3 },
      { chain: 'l1', block_num: 5, count: ROWS / 3 },
    ])
  },
)
