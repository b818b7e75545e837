import { describe, expect, test } from 'vitest'
import { nodeEnv } from '../support/cli.js'
import { lacksRecordings, testReplay } from '../support/node/recordings.js'
import { replayRig } from '../support/rig.js'
import { SOON } from '../support/waiting.js'
import { lacksRelease, startRelease } from './released.js'

const GOLD = `SELECT scope FROM table_rows WHERE scope = 'carol' AND data ->> 'balance' LIKE '% GOLD'`

async function writtenByRelease(context, name, steps, options = {}) {
  const rig = await replayRig(context, name, { migrated: false, env: { JANITOR_INTERVAL_MS: '300' }, ...options })
  for (const [to, env] of steps) {
    const { code, stderr } = await startRelease(['index', '--to', to], { cwd: rig.cwd, env: { ...rig.env, ...env } })
      .exited
    expect(code, stderr).toBe(0)
  }
  return rig
}

describe.skipIf(lacksRecordings() || lacksRelease())('a database of the last release', () => {
  test("gets a restored node's first block from an archive", async (context) => {
    const restored = nodeEnv(await testReplay('partial/restored'))
    const { cli, passes, node } = await writtenByRelease(context, 'partial/archive', [
      [36, { ...restored, INDEX_FROM_BLOCK: '16' }],
    ])
    cli('start', { ...restored, SHIP_WS_URL_BACKUP: node.shipUrl })
    await passes()
  })

  test('loses the row that a late whole state left, and gets that block from an archive later', async (context) => {
    const late = nodeEnv(await testReplay('partial/late-state'))
    const { cli, must, query, passes, ready } = await writtenByRelease(context, 'partial/archive', [[22], [36, late]])
    expect(await query(GOLD)).toHaveLength(1)
    const alone = cli('start', late)
    await expect.poll(() => query(GOLD), SOON).toEqual([])
    await ready()
    await passes('--only', 'actions,table_rows', '--loaded')
    expect(await must('status', late)).toContain('block 23 lacks its own deltas')
    await alone.stop()
    cli('start')
    await passes()
  })

  test('loses that row too where the table was loaded after the whole state', async (context) => {
    const from = { INDEX_FROM_BLOCK: '3' }
    const late = { ...nodeEnv(await testReplay('partial/late-state')), ...from }
    const { must, query, check } = await writtenByRelease(context, 'partial/archive', [
      [22, from],
      [36, late],
    ])
    expect(await query(GOLD)).toHaveLength(1)
    await must('index --to 36', { ...late, RPC_URL: '' })
    expect(await query(GOLD)).toEqual([])
    expect(await check('--only', 'table_rows', '--loaded')).toBe('')
    await must('index --to 36', from)
    expect(await check('--from', '3', '--loaded')).toBe('')
  })

  test('gets that block at once if an archive is there, with nothing read over RPC', async (context) => {
    const late = nodeEnv(await testReplay('partial/late-state'))
    const { must, check } = await writtenByRelease(context, 'partial/archive', [[22], [36, late]])
    expect(await must('index --to 36')).not.toContain('over RPC')
    expect(await check()).toBe('')
  })

  test('has no true block taken for a whole state, though it read no traces', async (context) => {
    const { contracts } = (await testReplay('forks')).recording
    const whitelist = contracts.map((contract) => ({ chain: 'l1', contract, actions: [], tables: ['*'] }))
    const manifest = JSON.stringify({ app_name: 'tables', whitelist })
    const { must, value } = await writtenByRelease(context, 'forks', [[397]], { manifest })
    expect(await value('SELECT count(*)::int FROM abis WHERE global_sequence = 0 AND block_num > 2')).toBeGreaterThan(0)
    expect(await must('index --to 397')).not.toContain('whole state')
  })
})
