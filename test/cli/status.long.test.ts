import { describe, expect, test } from 'vitest'
import { manifestFor } from '../support/cli.js'
import { devRig } from '../support/rig.js'

describe.concurrent('status', () => {
  test("shows every stored chain, and asks the node only for the present one's head", async (context) => {
    const { chain, apply, index, must, cli } = await devRig(context)
    await apply({ 'mappings/other.yml': manifestFor(['guestbook'], { app: 'other', chain: 'side' }) })
    await index({ to: 40 })
    await index({ to: 40 }, { CHAIN_NAME: 'side' })
    chain.extend(5)
    expect(await must('status')).toMatch(/^chain +l1,.*lag 5\n.*\n\nchain +side,.*lag 0\n.*other: guestbook, ready/s)
    expect(JSON.parse(await must('status --json'))).toMatchObject({
      chain: 'l1',
      last_block: 40,
      head_block: 45,
      head_is_stale: false,
      backfill: { left_blocks: 0, seconds_left: 0 },
      other_chains: [{ chain: 'side', last_block: 40, problems: [] }],
    })
    expect(await cli('status', { CHAIN_NAME: 'third' }).exited).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/chain +l1.*chain +side/s),
      stderr: expect.stringContaining('nothing is stored for CHAIN_NAME=third'),
    })
  })

  test('says that the head is an old one when no node answers', async (context) => {
    const { chain, index, must } = await devRig(context)
    await index({ to: 40 })
    chain.extend(5)
    const down = { SHIP_WS_URL: 'ws://127.0.0.1:1', RPC_URL: 'http://127.0.0.1:1' }
    expect(await must('status', down)).toMatch(/^head +40, lag 0, as last recorded: no node answers$/m)
    expect(JSON.parse(await must('status --json', down))).toMatchObject({ head_block: 40, head_is_stale: true })
    expect(await must('status', { RPC_URL: down.RPC_URL })).toMatch(/^head +45, lag 5$/m)
  })

  test('says why an entry is not ready, when it lacks no stored block', async (context) => {
    const { chain, index, query, must } = await devRig(context)
    await index({ to: 40 })
    await query('UPDATE whitelists SET history_ready = false')
    expect(await must('status')).toContain('guestbook, not ready, no janitor is running')
    chain.extend(60)
    expect(await must('status')).toContain('guestbook, not ready, the indexer is 60 blocks behind the node')
  })
})
