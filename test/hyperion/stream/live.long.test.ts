import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { token } from '../../../src/devchain/traffic.js'
import { ReadPool, through } from '../../../src/postgres/read-pool.js'
import { startApiOn } from '../../support/in-process.js'
import { devRig } from '../../support/rig.js'
import { AT_ONCE, SOON } from '../../support/waiting.js'
import { hyperionStream, openSubscriptions, streamSocket } from './clients.js'

const TRANSFERS = { contract: 'eosio.token', action: 'transfer' }
const memosOf = (rows) => rows.map(({ act }) => act.data.memo)

/** A quiet chain that is indexed, and a way to add a block with a transfer, in place of `forkDepth` blocks. */
async function liveRig(context, options = {}) {
  const rig = await devRig(context, { blocks: 30, chain: { traffic: 0 }, ...options })
  rig.start()
  await rig.settlesAt(30)
  const { chain } = rig
  async function pay(memo, forkDepth = 0) {
    chain.push(chain.transaction([token('transfer', 'alice', 'alice', 'bob', '0.0001 EOS', memo)]))
    chain.fork(forkDepth)
    await expect.poll(() => rig.value('SELECT last_block_id FROM sync_status'), AT_ONCE).toBe(chain.head.id)
  }
  return { ...rig, pay }
}

describe('the stream, live', () => {
  test('follows a fork that shortens the chain under its start, and ends at a cancel or a final read_until', async (context) => {
    const { pay, url, chain } = await liveRig(context)
    const { origin } = await startApiOn(url)
    const client = streamSocket(origin)
    const [live, bounded, later] = [
      await client.actions(TRANSFERS),
      await client.actions({ ...TRANSFERS, read_until: 31 }),
      await client.actions({ ...TRANSFERS, start_from: 31 }),
    ]
    await pay('dropped')
    await expect.poll(() => memosOf(bounded.rows()), AT_ONCE).toEqual(['dropped'])
    await pay('29', 3)
    await expect.poll(() => memosOf(live.rows()), AT_ONCE).toEqual(['29'])
    expect(client.of('fork_event')).toMatchObject([{ starting_block: 29, ending_block: 31, new_id: chain.head.id }])
    for (const memo of ['30', '31', '32']) await pay(memo)
    const held = () => [live, bounded, later].map(({ rows }) => memosOf(rows()).join())
    await expect.poll(held, AT_ONCE).toEqual(['29,30,31,32', '29,30,31', '31,32'])

    const cancel = () => client.socket.emitWithAck('cancel_stream_request', { reqUUID: live.ack.reqUUID })
    expect([await cancel(), await cancel()]).toMatchObject([{ status: 'OK' }, { status: 'ERROR' }])
    expect(await openSubscriptions(origin)).toBe(2)
    chain.extend(15)
    await pay('last')
    await expect.poll(held, AT_ONCE).toEqual(['29,30,31,32', '29,30,31', '31,32,last'])
    await expect.poll(() => openSubscriptions(origin), AT_ONCE).toBe(1)
  })

  test('requests for the same rows share their statements', async (context) => {
    const { pay, url } = await liveRig(context)
    const { origin } = await startApiOn(url)
    const clients = Array.from({ length: 20 }, () => streamSocket(origin))
    const requests = await Promise.all(
      clients.flatMap((client) => [1, 2, 3, 4, 5].map(() => client.actions(TRANSFERS))),
    )
    const allHave = (count) => expect.poll(() => requests.every(({ rows }) => rows().length === count), SOON).toBe(true)
    await pay('first')
    await allHave(1)
    let statements = 0
    const { readCurrent } = ReadPool.prototype
    const spy = vi.spyOn(ReadPool.prototype, 'readCurrent').mockImplementation(function (work, signal) {
      const counting = (query) => through(query, (text, values) => ++statements && query(text, values))
      return readCurrent.call(this, (query) => work(counting(query)), signal)
    })
    onTestFinished(() => spy.mockRestore())
    await pay('second')
    await allHave(2)
    expect(statements).toBeGreaterThan(0)
    expect(statements).toBeLessThan(requests.length / 2)
  })

  test('clients go on after a restart of the server', async (context) => {
    const { pay, url } = await liveRig(context)
    let stop = async () => {}
    const { origin } = await startApiOn(url, {}, (close) => {
      stop = close
    })
    const seen = await hyperionStream(origin)
    await seen.client.streamActions({ ...TRANSFERS, account: '', start_from: 31, read_until: 0, filters: [] })
    await pay('before')
    const memos = () => memosOf(seen.rows.map(({ content }) => content))
    await expect.poll(memos, AT_ONCE).toEqual(['before'])
    await stop()
    await pay('meanwhile')
    await startApiOn(url, { PORT: new URL(origin).port })
    // Client 1.0.3 asks again from its last block.
    await expect.poll(memos, SOON).toEqual(['before', 'before', 'meanwhile'])

    // Client 3.6 names its last socket, may ask at once, and asks again when it is told to.
    const client = streamSocket(origin)
    client.socket.emit('reconnect', { last_id: 'earlier' })
    const early = await client.actions({ ...TRANSFERS, start_from: 33 })
    await expect.poll(() => client.of('resend_requests'), AT_ONCE).toEqual([{ last_id: 'earlier' }])
    const again = await client.actions({ ...TRANSFERS, start_from: 33 })
    expect(await (await client.actions({ ...TRANSFERS, start_from: 33, read_until: 20 })).replayed()).toEqual([])
    await pay('in place of meanwhile', 1)
    await expect.poll(() => memosOf(again.rows()), AT_ONCE).toEqual(['in place of meanwhile'])
    expect(early.rows()).toEqual([])
  })

  test('refuses what is not whitelisted or not stored, also once it has begun', async (context) => {
    const rig = await liveRig(context, { manifest: ['eosio.token', 'guestbook'], env: { INDEX_FROM_BLOCK: '10' } })
    const client = streamSocket((await startApiOn(rig.url)).origin)
    const refusal = async (request) => {
      const { status, code, message } = (await request).ack
      return `${status} ${code}: ${message}`
    }
    expect(await refusal(client.actions({ contract: 'other' }))).toMatch(/^ERROR not-whitelisted: .*contract: 'other'/)
    expect(await refusal(client.deltas({ code: 'other' }))).toMatch(/^ERROR not-whitelisted: .*tables/)
    for (const start_from of [9, '2000-01-01'])
      expect(await refusal(client.actions({ ...TRANSFERS, start_from }))).toMatch(
        /^ERROR history-incomplete: .*10 onward/,
      )

    const { ack } = await client.actions({ contract: 'guestbook', start_from: 10 })
    await rig.apply(['eosio.token'])
    await expect.poll(() => client.of('disconnect'), AT_ONCE).toEqual(['io server disconnect'])
    expect(client.of('error')).toMatchObject([{ code: 'not-whitelisted', reqUUID: ack.reqUUID }])
  })
})
