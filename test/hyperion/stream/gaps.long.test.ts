import { describe, expect, test } from 'vitest'
import { announce } from '../../../src/store/changes/changes.js'
import { expectedActions } from '../../feed/following.js'
import { serveHyperion } from '../../support/hyperion.js'
import { lacksRecordings } from '../../support/node/recordings.js'
import { AT_ONCE } from '../../support/waiting.js'
import { briefAction, streamSocket } from './clients.js'

describe.skipIf(lacksRecordings())('the stream, when blocks are lost during a replay', () => {
  const served = serveHyperion()
  const setProgress = (columns) => served.query(`UPDATE internal.progress SET ${columns}`)
  const under = (block) => expectedActions('accounts', ({ block_num }) => block_num < block)

  /** Replays all actions, and makes the change while the replay waits for an ack. It is undone after the test. */
  async function replayAcross(change, { onTestFinished }) {
    onTestFinished(() => setProgress(`stored = '{[1,92]}', unavailable = '{}', snapshots = '{}', retained_floor = 1`))
    const held = []
    let [batches, isHolding] = [0, true]
    const client = streamSocket(served.origin, {
      onBatch: (ack) => (++batches > 1 && isHolding ? held.push(ack) : ack({ status: true })),
    })
    const request = await client.actions({ start_from: 1 })
    await expect.poll(() => held.length, AT_ONCE).toBeGreaterThan(0)
    await setProgress(change)
    isHolding = false
    for (const ack of held) ack({ status: true })
    await expect.poll(() => client.of('error').length, AT_ONCE).toBeGreaterThan(0)
    expect(client.of('lib_update')).toEqual([])
    return { client, request, rows: () => request.rows().map(briefAction) }
  }

  test('it waits at a gap that is being filled, and then sends the rest', async (context) => {
    const { client, request, rows } = await replayAcross(`stored = stored - '{[75,80]}'`, context)
    expect(client.of('error')).toMatchObject([{ retrying: true, message: expect.stringContaining('block 75') }])
    expect(rows()).toEqual(under(75))
    await setProgress(`stored = stored + '{[75,80]}'`)
    await announce(served.database, { relations: ['block_gaps'] })
    await request.replayed()
    expect(rows()).toEqual(expectedActions('accounts'))
  })

  test.for([
    ['unavailable blocks', `stored = stored - '{[75,80]}', unavailable = '{[75,80]}'`, /75 to 80 are unavailable/],
    ['a block without its actions', `snapshots = '{[75,75],[77,77]}'`, /block 75 is stored without its actions/],
    ['pruned blocks', 'retained_floor = 75', /has been pruned: ask for blocks 75 onward/],
  ])('it sends all before %s, names them and hangs up', async ([, change, message], context) => {
    const { client, request, rows } = await replayAcross(change, context)
    await expect.poll(() => client.of('disconnect'), AT_ONCE).toEqual(['io server disconnect'])
    const errors = client.of('error')
    expect(errors).toMatchObject([
      { code: 'history-incomplete', reqUUID: request.ack.reqUUID, message: expect.stringMatching(message) },
    ])
    expect(rows()).toEqual(under(Number(/\d+/.exec(errors[0].message)[0])))
  })
})
