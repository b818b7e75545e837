import { describe, expect, test } from 'vitest'
import { lowerFloor } from '../../src/indexer/start-position.js'
import { DEV_CONTRACTS } from '../support/node/dev-model.js'
import { flawedShip } from '../support/node/flawed-node.js'
import { lacksRecordings } from '../support/node/recordings.js'
import { devRig, replayRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

const gap = (first_block, last_block, reason, contract = null) => ({ first_block, last_block, reason, contract })

describe.skipIf(lacksRecordings())('the janitor', () => {
  test('restores blocks deleted by hand: while stopped, while running, and from a partition', async (context) => {
    const { index, start, query, value, gaps, checkSettled } = await replayRig(context, 'tour')
    const remove = (...relations) =>
      query(relations.map((name) => `DELETE FROM ${name} WHERE block_num BETWEEN 40 AND 60`).join(';'))
    const all = ['blocks', 'transactions', 'actions', 'table_deltas']
    await index({ to: 115 })
    await remove(...all)
    expect(await gaps()).toEqual([gap(40, 60, 'missing')])
    start({ JANITOR_INTERVAL_MS: '300' })
    expect(await checkSettled()).toBe('')
    for (const relations of [all, ['blocks'], ['partitions.blocks_l1__1']]) {
      await remove(...relations)
      await until(async () => (await value('SELECT count(*)::int FROM blocks')) === 115)
      expect(await checkSettled()).toBe('')
    }
  })

  test('shares busy with a second one, which is killed', async (context) => {
    const { cli, value, checkSettled } = await replayRig(context, 'busy', {
      env: { LIVE_FIRST: 'true', BACKFILL_WORKERS: '1', JANITOR_INTERVAL_MS: '300' },
    })
    const [victim, other] = [cli('start --only janitor'), cli('start --only janitor')]
    await Promise.all([victim.url, other.url])
    cli('start --only indexer')
    await until(
      async () => (await value(`SELECT count(*)::int FROM internal.leases WHERE task LIKE 'backfill%'`)) === 2,
    )
    await victim.stop('SIGKILL')
    expect(await checkSettled()).toBe('')
  })
})

describe.concurrent('where to start', () => {
  test('a floor above the tip skips ahead, and the range is filled once it is lowered', async (context) => {
    const { index, must, start, settlesAt, gaps, matchesModel } = await devRig(context)
    await index({ to: 10 })
    const ahead = start({ INDEX_FROM_BLOCK: '30' })
    await settlesAt(40)
    expect(await gaps()).toEqual([gap(11, 29, 'skipped')])
    expect(JSON.parse(await must('status --json'))).toMatchObject({ last_block: 40, gaps: [{ reason: 'skipped' }] })
    await ahead.stop()
    start()
    await matchesModel()
  })

  test('a lower floor clears history_ready in its own commit', async (context) => {
    const { index, start, value } = await devRig(context)
    const readiness = () => value('SELECT array_agg(history_ready) FROM whitelists')
    await index({ to: 40 }, { INDEX_FROM_BLOCK: '30' })
    expect(await readiness()).toEqual([true, true])
    await start({ INDEX_FROM_BLOCK: '20' }, lowerFloor).result
    expect(await readiness()).toEqual([false, false])
  })

  test('a janitor by itself takes a lower floor', async (context) => {
    const { index, cli, value, matchesModel } = await devRig(context)
    await index({ to: 40 }, { INDEX_FROM_BLOCK: '30' })
    cli('start --only janitor')
    await until(async () => (await value('SELECT min(block_num) FROM blocks')) === 1)
    await matchesModel()
  })

  test('a floor above the head is clamped, with a warning', async (context) => {
    const { chain, start, value, matchesModel } = await devRig(context)
    const { said } = start({ INDEX_FROM_BLOCK: '4000000000' })
    await matchesModel()
    chain.fork(3)
    chain.extend(5)
    await matchesModel()
    expect(said('above the head')).toEqual(['INDEX_FROM_BLOCK=4000000000 is above the head, so it is taken as 40'])
    expect(await value('SELECT min(block_num) FROM blocks')).toBe(40)
  })

  test('a start_block under the floor is skipped while INDEX_FROM_BLOCK is set, and backfilled once it is not', async (context) => {
    const whitelist = DEV_CONTRACTS.map((contract, index) => ({
      chain: 'l1',
      contract,
      actions: ['*'],
      start_block: index ? 0 : 10,
    }))
    const { start, settlesAt, gaps, query } = await devRig(context, {
      manifest: JSON.stringify({ app_name: 'test', whitelist }),
    })
    const set = start({ INDEX_FROM_BLOCK: '30' })
    await settlesAt(40)
    expect(set.said('INDEX_FROM_BLOCK wins')).toEqual([
      'eosio.token has start_block 10, but INDEX_FROM_BLOCK wins: it starts at 30',
    ])
    expect(await gaps()).toEqual([gap(10, 29, 'skipped', 'eosio.token')])
    await set.stop()
    start({ INDEX_FROM_BLOCK: '' })
    await until(async () => (await gaps()).length === 0)
    expect(await query('SELECT contract, min(block_num) FROM actions WHERE block_num < 30 GROUP BY 1')).toEqual([
      { contract: 'eosio.token', min: 10 },
    ])
  })

  test('a range that no endpoint holds blocks no other, and is tried again', async (context) => {
    const { node, start, reaches, gaps, value, matchesModel } = await devRig(context)
    const pruned = await flawedShip(context, node.shipUrl, {
      status: (status) => void Object.assign(status, { trace_begin_block: 15, chain_state_begin_block: 15 }),
    })
    start({ SHIP_WS_URL: pruned.url, LIVE_FIRST: 'true', JANITOR_INTERVAL_MS: '30' })
    await reaches(40)
    await until(async () => (await value('SELECT count(*)::int FROM blocks')) === 26)
    expect(await gaps()).toEqual([gap(1, 14, 'unavailable')])
    pruned.flaws.status = undefined
    await matchesModel()
  })

  test('REPROCESS_FROM_ENV stores all again, once', async (context) => {
    const { index, query, matchesModel } = await devRig(context)
    await index({ to: 40 })
    await query(`UPDATE actions SET data = '{}' WHERE block_num = 16`)
    expect(await index({ to: 40 }, { REPROCESS_FROM_ENV: 'TRUE' })).toContain('blocks 1 to 40 will be stored again')
    await matchesModel()
    expect(await index({ to: 40 }, { REPROCESS_FROM_ENV: 'TRUE' })).not.toMatch(/stored again|rewriting/)
  })
})
