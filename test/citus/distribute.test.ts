import { describe, expect, test } from 'vitest'
import { lacksRecordings } from '../support/node/recordings.js'
import { replayRig } from '../support/rig.js'

describe.skipIf(lacksRecordings())('shipgraph distribute', () => {
  test('an empty database, which is then filled', async (context) => {
    const rig = await replayRig(context, 'tour', { env: { PARTITION_SIZE: '50' } })
    await rig.index({ from: 1, to: 115 })
    expect(await rig.check()).toBe('')
  })
})
