import { describe, expect, test } from 'vitest'
import { lacksRecordings } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'

describe.concurrent('where waiting will not help', () => {
  test.skipIf(lacksRecordings())('status and health name the blocks that no node holds', async (context) => {
    const { cli, must, reaches } = await replayRig(context, 'partial/restored')
    const { port } = new URL(await cli('start').url)
    await reaches(36)
    const gap = '1 to 15 unavailable; add a node that has these blocks to SHIP_WS_URL_BACKUP'
    const status = await must('status')
    expect(status).toContain(gap)
    expect(status).toContain('not ready, 15 blocks are unavailable')
    expect(status).toMatch(/^stored +17 to 36$/m)
    const health = async () => (await cli('health', { PORT: port }).exited).stdout
    await expect.poll(health, SOON).toContain(`Indexer: Warning\n  gap: ${gap}`)
  })

  test('status does not ask to start an indexer that runs and reaches no node', async (context) => {
    const { cli } = await devRig(context)
    const advice = async () => (await cli('status').exited).stderr
    expect(await advice()).toContain('run `shipgraph start`')
    cli('start', { SHIP_WS_URL: 'ws://127.0.0.1:1' })
    await expect.poll(advice, { ...SOON, interval: 2000 }).toContain('its indexer is held up by the problems above')
  })
})
