import { describe, expect, test } from 'vitest'
import { runJanitor } from '../../src/janitor/janitor.js'
import { flawedRpc, flawedShip } from '../support/node/flawed-node.js'
import { lacksRecordings, testReplay } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

describe.skipIf(lacksRecordings()).concurrent('two replays of forks', () => {
  test.for(['dropped', 'closed', 'stalled'])(
    'the backup takes over when the primary is %s, and hands back',
    async (fault, context) => {
      const {
        node: backup,
        index,
        start,
        reaches,
        checkSettled,
      } = await replayRig(context, 'forks', { replay: { at: 30 } })
      const primary = await testReplay('forks', { at: 30 }, context.onTestFinished)
      await index({ to: 30 })
      const { said } = start({
        SHIP_WS_URL: primary.shipUrl,
        SHIP_WS_URL_BACKUP: backup.shipUrl,
        SHIP_STALL_MS: '5000',
      })
      const readsFrom = (node) => until(() => said('reading from SHiP').at(-1)?.includes(node.shipUrl))
      await readsFrom(primary)
      await { dropped: primary.drop, closed: primary.close, stalled: primary.stall }[fault]()
      while (backup.head < 111) backup.advance()
      await readsFrom(backup)
      await reaches(111)
      const port = Number(new URL(primary.shipUrl).port)
      const recovered =
        fault === 'closed' ? await testReplay('forks', { at: 30, port }, context.onTestFinished) : primary
      // Neither is ahead, so only a probe can lead back.
      while (recovered.head < 111) recovered.advance()
      recovered.stall(false)
      await readsFrom(recovered)
      expect(['is down', 'is up again'].map((news) => said(`${primary.shipUrl} ${news}`).length)).toEqual([1, 1])
      recovered.advance(1000)
      expect(await checkSettled()).toBe('')
    },
  )

  test('a backup that lags on a dropped branch rewinds nothing', async (context) => {
    const { node, start, reaches, checkSettled, value } = await replayRig(context, 'forks', { replay: { at: 200 } })
    const backup = await testReplay('forks', { at: 111 }, context.onTestFinished)
    const { said } = start({ SHIP_WS_URL_BACKUP: backup.shipUrl, RPC_URL: backup.rpcUrl })
    await reaches(200)
    await node.close()
    await until(() => said(`reading from SHiP ${backup.shipUrl}`).length)
    backup.play(1)
    expect(await checkSettled()).toBe('')
    expect(await value('SELECT count(*)::int FROM internal.forks WHERE first_block <= 200')).toBe(0)
  })

  test('a backfill takes no blocks from a node that is stuck on a dropped branch', async (context) => {
    const { index, start, checkSettled, query } = await replayRig(context, 'forks')
    await index({ to: 397 })
    await query('DELETE FROM blocks WHERE block_num BETWEEN 70 AND 130')
    const stuck = await flawedShip(context, (await testReplay('forks', { at: 111 }, context.onTestFinished)).shipUrl)
    const misled = start({ SHIP_WS_URL: stuck.url }, runJanitor)
    await until(() => stuck.seen.blocks.includes(111))
    stuck.close()
    await until(() => misled.said('filling gaps: SHiP').length)
    await misled.stop()
    expect(await query('SELECT block_num FROM blocks WHERE block_num BETWEEN 101 AND 111')).toEqual([])
    start()
    expect(await checkSettled()).toBe('')
  })
})

describe.concurrent('failover', () => {
  test.for(['closes', 'stalls'])('a backfill goes on from the backup when the primary %s', async (fault, context) => {
    const { node, index, start, query, matchesModel } = await devRig(context, { blocks: 60 })
    await index({ to: 60 })
    await query('DELETE FROM blocks WHERE block_num BETWEEN 5 AND 40')
    const primary = await flawedShip(context, node.shipUrl, {
      block(_, num) {
        if (num === 20 && fault === 'closes') primary.close()
        return num >= 20 ? null : undefined
      },
    })
    const backup = await flawedShip(context, node.shipUrl)
    start(
      { SHIP_WS_URL: primary.url, SHIP_WS_URL_BACKUP: backup.url, SHIP_STALL_MS: '5000', JANITOR_INTERVAL_MS: '200' },
      runJanitor,
    )
    await matchesModel()
    expect(primary.seen.blocks).toContain(20)
    expect(backup.seen.blocks).toContain(40)
  })

  test('the state is loaded from RPC_URL_BACKUP while RPC_URL is dead, which is used again when it is back', async (context) => {
    const { node, start, matchesModel } = await devRig(context)
    const primary = await flawedRpc(context, node.rpcUrl, { answer: () => Promise.reject() })
    const { said } = start({ INDEX_FROM_BLOCK: '30', RPC_URL: primary.url, RPC_URL_BACKUP: node.rpcUrl })
    await matchesModel()
    primary.flaws.answer = undefined
    await until(() => said(`using RPC ${primary.url}`).length)
    expect(said(`RPC ${primary.url} is down`)).toHaveLength(1)
  })
})
