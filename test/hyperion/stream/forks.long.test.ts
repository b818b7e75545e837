import { describe, expect, test } from 'vitest'
import { dice, expectedActions, expectedDeltas, FORKS, playForks } from '../../feed/following.js'
import { startApiOn } from '../../support/in-process.js'
import { expectedRows, lacksRecordings } from '../../support/node/recordings.js'
import { replayRig } from '../../support/rig.js'
import { SOON } from '../../support/waiting.js'
import { briefAction, briefDelta, hyperionStream, streamSocket } from './clients.js'

describe.skipIf(lacksRecordings())('the stream, on forks playing live', () => {
  test('clients that apply fork_event end with the expected rows, whenever they ask', async (context) => {
    const [roll, rig] = [dice(), await replayRig(context, 'forks', { replay: { at: 30 } })]
    rig.start()
    await rig.settlesAt(30)
    const { origin } = await startApiOn(rig.url)
    const theirs = await hyperionStream(origin)
    const everything = { start_from: 1, read_until: 0, filters: [] }
    await theirs.client.streamActions({ contract: '*', action: '*', account: '', ...everything })
    const theirDeltas = await hyperionStream(origin)
    await theirDeltas.client.streamDeltas({ code: '*', table: '*', scope: '', payer: '', ...everything })

    // One socket, whose requests begin at any time. Its acks are late, so that forks come during its replays.
    const mixed = streamSocket(origin, { onBatch: (ack) => setTimeout(ack, roll(40), { status: true }) })
    const requests = []
    async function ask(fields) {
      const request = await mixed.actions(fields)
      expect(request.ack.status).toBe('OK')
      requests.push({ ...request, fields, since: mixed.events.length })
      return request
    }
    await ask({ start_from: 0 })
    await playForks(rig, roll, 150, async (isBeforeFork) => {
      const { head } = rig.node
      if (isBeforeFork) {
        await (await ask({ start_from: head - 1, read_until: head })).replayed()
        await (await ask({ start_from: head - 3, ignore_live: true })).replayed()
        await ask({ start_from: Math.max(1, head - 40), read_until: head + 2 })
      } else await ask({ contract: 'ledger', start_from: 1 + roll(head), read_until: head + 50 })
    })
    await rig.standsAt(397)

    const briefly = (seen, brief) => seen.rows.map(({ content }) => brief(content))
    await expect.poll(() => briefly(theirs, briefAction), SOON).toEqual(expectedActions('forks'))
    await expect.poll(() => briefly(theirDeltas, briefDelta).sort(), SOON).toEqual(expectedDeltas('forks'))
    const modes = theirs.rows.map(({ mode, content }) => [mode, content.block_num <= 30].join())
    expect([...new Set(modes)]).toEqual(['history,true', 'live,false'])

    const ids = new Map(expectedRows('forks', 'blocks').map(({ block_num, block_id }) => [block_num, block_id]))
    const forks = [...FORKS].map(([ending_block, stands]) => ({
      starting_block: stands + 1,
      ending_block,
      new_id: ids.get(stands + 1),
    }))
    await expect.poll(() => mixed.of('lib_update').at(-1)?.block_num, SOON).toBe(rig.node.lib)
    for (const told of [theirs.forks, mixed.of('fork_event')]) expect(told).toMatchObject(forks)

    const actions = expectedRows('forks', 'actions')
    for (const { fields, ack, rows, messages, since } of requests) {
      const end = messages().find(({ type }) => type === 'history_end')
      const first = fields.start_from || ack.currentBlockNum + 1
      const last = fields.ignore_live ? end.message.lastBlock : (fields.read_until ?? 397)
      const upTo = (block) =>
        actions
          .filter((row) => row.block_num >= first && row.block_num <= Math.min(last, block))
          .filter(({ contract }) => contract === (fields.contract ?? contract))
          .map((row) => briefAction({ ...row, trx_id: row.transaction_id }))
      await expect.poll(() => rows().map(briefAction), { ...SOON, message: JSON.stringify(fields) }).toEqual(upTo(397))
      // At a lib_update, the client already holds just the final rows up to its block.
      for (const [index, { name, body }] of mixed.events.entries()) {
        if (name !== 'lib_update' || index < since || roll(4) > 0) continue
        expect(body.block_id).toBe(ids.get(body.block_num))
        const held = rows(index).filter(({ block_num }) => block_num <= body.block_num)
        expect(held.map(briefAction)).toEqual(upTo(body.block_num))
      }
    }
    expect(mixed.of('error')).toEqual([])
  })
})
