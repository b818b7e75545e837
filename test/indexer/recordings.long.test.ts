import { describe, expect, test } from 'vitest'
import { lacksRecordings, testReplay } from '../support/node/recordings.js'
import { replayRig } from '../support/rig.js'

describe.skipIf(lacksRecordings())('index', () => {
  test('busy', async (context) => {
    const { node, must, check } = await replayRig(context, 'busy')
    await must(`index --to ${node.head}`)
    expect(await check()).toBe('')
  })

  test('the history under a restored node comes from the node that it replaced', async (context) => {
    const { index, gaps, check } = await replayRig(context, 'restored', { env: { INDEX_FROM_BLOCK: '116' } })
    await index({ to: 131 })
    const log = await index(
      { from: 1, to: 115 },
      { SHIP_WS_URL_BACKUP: (await testReplay('tour', {}, context.onTestFinished)).shipUrl },
    )
    expect(log).toContain('block 115 is not known to be final')
    expect(await gaps()).toEqual([])
    expect(await check('--only', 'table_rows')).toBe('')
  })

  test('three ranges, the last first, end as one clean pass', async (context) => {
    const { index, check, gaps, query } = await replayRig(context, 'tour', { env: { INDEX_FROM_BLOCK: '' } })
    for (const [from, to] of [
      [75, 115],
      [50, 74],
      [1, 49],
    ])
      await index({ from, to })
    expect(await check()).toBe('')
    expect(await gaps()).toEqual([])
    expect(await query('SELECT * FROM abis WHERE assumed')).toEqual([])
  })
})
