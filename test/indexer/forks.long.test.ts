import { describe, expect, test } from 'vitest'
import { lacksRecordings, testReplay } from '../support/node/recordings.js'
import { replayRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

const LAST_OF_DROPPED_BRANCHES = [77, 111, 136, 322, 341]
const live = (context, env = {}) =>
  replayRig(context, 'forks', { replay: { at: 30 }, env: { PARTITION_SIZE: '50', ...env } })

describe.skipIf(lacksRecordings()).concurrent('forks played live', () => {
  test('fast, so that forks fall inside batches', async (context) => {
    const { node, start, reaches, checkSettled } = await live(context)
    start()
    await reaches(30)
    node.play(1)
    expect(await checkSettled()).toBe('')
  })

  test('slowly, so that each dropped branch is stored whole and then undone', async (context) => {
    const { node, start, reaches, checkSettled, query, value } = await live(context)
    start()
    for (const last of LAST_OF_DROPPED_BRANCHES) {
      while (node.head < last) node.advance()
      await reaches(last)
      const undone = await value('SELECT count(*) FROM internal.forks')
      node.advance()
      await until(async () => (await value('SELECT count(*) FROM internal.forks')) !== undone)
      expect(await value('SELECT max(block_num) FROM blocks WHERE irreversible')).toBeLessThanOrEqual(node.lib)
    }
    node.play(1)
    expect(await checkSettled()).toBe('')
    const forks = await query(
      `SELECT first_block || '..' || first_block + cardinality(block_ids) - 1 AS dropped FROM internal.forks ORDER BY id`,
    )
    expect(forks.map(({ dropped }) => dropped)).toEqual(node.recording.forks)
  })

  test('with the indexer down during each fork', async (context) => {
    const { node, index, check } = await live(context)
    for (const last of LAST_OF_DROPPED_BRANCHES) {
      while (node.head < last) node.advance()
      await index({ to: last })
      node.advance()
    }
    node.advance(1000)
    await index({ to: 397 })
    expect(await check()).toBe('')
  })

  test('LIVE_FIRST leaves the history to the janitor', async (context) => {
    const { node, start, reaches, checkSettled } = await replayRig(context, 'forks', { replay: { at: 90 } })
    const { said } = start({ LIVE_FIRST: 'true' })
    await reaches(90)
    node.play(2)
    expect(await checkSettled()).toBe('')
    expect(said('filling blocks 1-')).not.toEqual([])
  })

  test('a start in mid-chain loads the state while the chain forks', async (context) => {
    const { node, start, reaches, checkSettled } = await replayRig(context, 'forks', {
      replay: { at: 105, pageLimit: 2 },
    })
    start({ INDEX_FROM_BLOCK: '90' })
    await reaches(105)
    node.play(5)
    expect(await checkSettled('--only', 'blocks,table_rows', '--from', '90', '--loaded')).toBe('')
  })

  test('IRREVERSIBLE_ONLY stores no block that is dropped', async (context) => {
    const { node, start, reaches, value, query } = await live(context, { IRREVERSIBLE_ONLY: 'yes' })
    start()
    await reaches(13)
    node.play(2)
    await reaches(395)
    expect(await value('SELECT count(*)::int FROM internal.forks')).toBe(0)
    expect(await query('SELECT irreversible, count(*)::int FROM blocks GROUP BY 1')).toEqual([
      { irreversible: true, count: 395 },
    ])
  })

  test('retention keeps whole partitions, and a pruned range is no gap', async (context) => {
    const { node, start, reaches, checkSettled, gaps, value } = await live(context, { MAX_RETAINED_BLOCKS: '80' })
    const first = start()
    await reaches(30)
    node.play(2)
    await until(() => first.said('pruned blocks 201 to 250').length)
    expect(await checkSettled('--from', '251')).toBe('')
    await first.stop()
    await value('UPDATE whitelists SET history_ready = false')
    const second = start()
    await until(() => second.said('are ready').length)
    expect([await gaps(), await value('SELECT min(block_num) FROM blocks')]).toEqual([[], 251])
  })

  test('an endpoint that would undo a final block is refused', async (context) => {
    const { index, start, query } = await replayRig(context, 'forks', { replay: { at: 90 } })
    await index({ to: 90 })
    const blocks = () => query('SELECT block_id FROM blocks ORDER BY block_num')
    const before = await blocks()
    const { said } = start({ SHIP_WS_URL: (await testReplay('tour', {}, context.onTestFinished)).shipUrl })
    await until(() => said('is refused').length)
    expect(await blocks()).toEqual(before)
  })
})
