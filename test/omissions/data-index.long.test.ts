import { expect, test } from 'vitest'
import { loadSettings } from '../../src/settings/settings.js'
import { manifestFor } from '../support/cli.js'
import { devRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

const GIN_INDEXES = `SELECT count(*)::int FROM pg_indexes WHERE indexdef ~ 'USING gin'`
const VALID = `SELECT count(*)::int FROM pg_index
  WHERE indisvalid AND indexrelid::regclass::text IN ('internal.actions_by_data', 'table_rows_by_data')`

test('OMIT takes its words in any order and case, and no others', () => {
  expect(loadSettings({ OMIT: 'Old-Deltas, receipts,receipts' }).OMIT).toEqual(['receipts', 'old-deltas'])
  expect(() => loadSettings({ OMIT: 'receipts,deltas' })).toThrow(
    'OMIT (from the environment) must be some of receipts, data-index, old-deltas',
  )
})

test('the GIN indexes go with OMIT=data-index, and come back for a chain that wants them', async (context) => {
  const { start, index, value, query, apply, settlesAt } = await devRig(context, { blocks: 20 })
  const indexer = start({ OMIT: 'data-index' })
  await settlesAt(20)
  expect(await value(GIN_INDEXES)).toBe(0)

  expect(await index({ to: 20 }, { OMIT: 'receipts' })).toContain('OMIT=receipts is not used')
  await index({ to: 20 })
  expect(await query('SELECT omit FROM internal.progress')).toEqual([{ omit: ['data-index'] }])

  await apply({ 'mappings/other.yml': manifestFor(['guestbook'], { app: 'other', chain: 'l2' }) })
  await index({ to: 20 }, { CHAIN_NAME: 'l2' })
  await until(async () => (await value(VALID)) === 2)
  await indexer.stop()
})
