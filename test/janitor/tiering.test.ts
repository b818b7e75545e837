import { expect, test } from 'vitest'
import { COLD, coldRig, coldUpTo } from './cold-rig.js'

test('old partitions and their indexes move to the cold tablespace, by blocks or by days', async (context) => {
  const { chain, must, index, query, database } = await coldRig(context)
  await must('index --to 75', { COLD_AFTER_BLOCKS: '50' })
  expect(await query(COLD)).toEqual(coldUpTo(20))
  await query(`UPDATE blocks SET "timestamp" = now() - interval '1 day' * CASE WHEN block_num < 60 THEN 8 ELSE 6 END`)
  await index({ to: 75 }, { COLD_AFTER_DAYS: '7' })
  expect(await query(COLD)).toEqual(coldUpTo(40))
  expect(await chain.check(database)).toBe(chain.head.id)
})
