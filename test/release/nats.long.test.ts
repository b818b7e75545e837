import { describe, expect, test } from 'vitest'
import { testBroker } from '../feed/broker.js'
import { ALL_MESSAGES, briefMessage } from '../feed/following.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { lacksProgram } from '../support/outside.js'
import { replayRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'
import { lacksRelease, startRelease } from './released.js'

describe.skipIf(lacksRelease() || lacksRecordings() || lacksProgram('nats-server'))('NATS across the upgrade', () => {
  test('what the release sent of a block is not repeated, until the publisher is started again', async (context) => {
    const broker = await testBroker()
    const { streams, stored } = await broker.streams()
    const { cwd, env, cli, standsAt, query, node } = await replayRig(context, 'forks', {
      migrated: false,
      replay: { at: 30 },
      env: { NATS_URL: broker.url },
    })
    await streams.add({ name: 'shipgraph', subjects: ['l1.>'], discard: 'new', max_msgs: 1, duplicate_window: 3600e9 })
    const release = startRelease(['start', '--only', 'indexer,janitor'], { cwd, env })
    await standsAt(30)
    await expect.poll(release.output, SOON).toContain('maximum messages exceeded')
    await release.stop()
    const rows = await query(ALL_MESSAGES)
    expect(rows[1].block_num).toBe(rows[0].block_num)
    await streams.update('shipgraph', { max_msgs: -1 })

    const told = async () => (await stored('shipgraph')).map(briefMessage)
    cli('start --only indexer,janitor')
    await expect.poll(told, SOON).toEqual(rows.map(briefMessage))

    await streams.purge('shipgraph')
    await query(`DELETE FROM internal.consumers WHERE name = 'nats'`)
    node.advance()
    await standsAt(31)
    await expect.poll(told, SOON).toEqual((await query(ALL_MESSAGES)).map(briefMessage))
  })
})
