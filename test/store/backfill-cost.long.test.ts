import { expect, test } from 'vitest'
import { PartitionMaker } from '../../src/store/partitions/partitions.js'
import { administer } from '../support/postgres/databases.js'
import { replayRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

// Its rows are the dearest to settle: most are deleted later, or never change again.
const CONTRACT = 'collectibles'
const LAST = 339

/** The buffers that each kind of backfill reads, planning included. A server process reports them when it ends. */
async function buffersOfBackfills(context, partitionSize) {
  const rig = await replayRig(context, 'busy', { manifest: [CONTRACT], env: { PARTITION_SIZE: `${partitionSize}` } })
  const name = new URL(rig.url).pathname.slice(1)
  const others = `SELECT FROM pg_stat_activity WHERE datname = $1 AND application_name <> $2`
  const read = async () => {
    await until(async () => (await administer(others, [name, rig.database.name])).rowCount === 0)
    await rig.query('SELECT pg_stat_force_next_flush()')
    const { rows } = await administer('SELECT blks_hit + blks_read AS n FROM pg_stat_database WHERE datname = $1', [
      name,
    ])
    return Number(rows[0].n)
  }
  const costOf = async (range) => {
    const before = await read()
    await rig.index(range)
    return (await read()) - before
  }
  await rig.index({ from: 200, to: LAST })
  // A partition is made once, and here it holds so few blocks that making it would outweigh filling it.
  await new PartitionMaker(rig.database, 'l1', partitionSize).ensure({ first: 1, last: LAST })
  const old = await costOf({ from: 1, to: 100 })
  const gap = await costOf({ from: 101, to: 199 })
  const rewrite = await costOf({ from: 50, to: 150, rewrite: true })
  await rig.apply([CONTRACT, 'farming.game'])
  const added = await costOf({ from: 1, to: LAST })
  const balance = await rig.check('--only', 'table_rows', '--contracts', `${CONTRACT},farming.game`)
  expect(balance).toBe('')
  return { old, gap, rewrite, added }
}

test('with 43 partitions, a backfill reads at most 1.5 times the buffers that it does with one', async (context) => {
  const [whole, parted] = [await buffersOfBackfills(context, 1000), await buffersOfBackfills(context, 8)]
  for (const kind of Object.keys(whole)) expect.soft(parted[kind] / whole[kind], kind).toBeLessThan(1.5)
})
