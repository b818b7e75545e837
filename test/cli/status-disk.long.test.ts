import { expect, test } from 'vitest'
import { devRig, replayRig } from '../support/rig.js'

const PARTITIONS = `SELECT substring(relname FROM '__(\\d+)')::int AS first_block,
    sum(pg_total_relation_size(oid))::int AS bytes
  FROM pg_class WHERE relnamespace = 'partitions'::regnamespace AND relkind = 'r' GROUP BY 1 ORDER BY 1`

// Counted from every row. What a row takes beyond its own bytes, mostly in indexes, does not go by its length.
const ROW_BYTES = `SELECT contract,
    (sum(size) + count(*) * ($1 - sum(sum(size)) OVER ()) / sum(count(*)) OVER ())::float8 / $1 AS share FROM (
    SELECT contract, pg_column_size(a.*) AS size FROM internal.actions a
    UNION ALL SELECT contract, pg_column_size(d.*) FROM table_deltas d
    UNION ALL SELECT contract, pg_column_size(r.*) FROM table_rows r
  ) stored GROUP BY contract`

test("status estimates each contract's size and the growth, and warns of huge partitions", async (context) => {
  const { index, must, query } = await replayRig(context, 'busy')
  await index({ to: 80 })
  const { disk } = JSON.parse(await must('status --json'))
  const [{ bytes }] = await query(PARTITIONS)
  const shares = await query(ROW_BYTES, [disk.bytes])
  expect(shares).toHaveLength(5)
  for (const { contract, share } of shares)
    expect(disk.contracts.find((one) => one.contract === contract).bytes / disk.bytes).toBeCloseTo(share, 1)
  expect(disk.growth_bytes_per_day / ((bytes / 80) * 2 * 86_400)).toBeCloseTo(1, 1)
  const text = await must('status')
  expect(text).toMatch(/mining\.game: about [\d.]+ MB, growing by about [\d.]+ GB a day/)
  expect(text).toMatch(/a full partition will take about [\d.]+ TB.*PARTITION_SIZE=\d0000\n/)
})

test('the size of an old partition follows a backfill into it', async (context) => {
  const { index, must, query, apply, value } = await devRig(context, {
    blocks: 70,
    manifest: ['guestbook'],
    env: { PARTITION_SIZE: '30' },
  })
  const shown = async () => JSON.parse(await must('status --json')).partitions
  await index({ to: 70 })
  expect(await value('SELECT count(bytes)::int FROM internal.partitions')).toBe(2)
  const before = await shown()
  await apply(['guestbook', 'eosio.token'])
  await index({ to: 70 })
  const after = await shown()
  expect(after).toMatchObject(await query(PARTITIONS))
  expect(after[0].bytes).toBeGreaterThan(before[0].bytes)
})
