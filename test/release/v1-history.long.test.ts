import { describe, expect, test } from 'vitest'
import { GET_ACTIONS, GET_TRANSACTION, seqsOf } from '../hyperion/v1/expected.js'
import { hyperionClient } from '../support/hyperion.js'
import { startApiOn } from '../support/in-process.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { replayRig } from '../support/rig.js'
import { lacksRelease, startRelease } from './released.js'

describe.skipIf(lacksRelease() || lacksRecordings())('/v1/history on what the release stored', () => {
  test('names the rewrite that it needs, and serves the newer blocks meanwhile', async (context) => {
    const rig = await replayRig(context, 'accounts', { migrated: false })
    const { cwd, env } = rig
    expect(await startRelease(['index', '--to', 40], { cwd, env }).exited).toMatchObject({ code: 0 })
    await rig.must('index --to 92')
    const { origin } = await startApiOn(rig.url, { CACHE_MB: '0' })
    const { post } = hyperionClient(() => origin)
    const page = (account_name, pos, offset) => post(GET_ACTIONS, { account_name, pos, offset })
    const receipts = expectedRows('accounts', 'receipts').filter(({ receiver }) => receiver === 'alice')
    const all = receipts.map((_, seq) => seq)
    const firstNew = receipts.findIndex(({ block_num }) => block_num > 40)
    const old = expectedRows('accounts', 'actions').find(({ action }) => action === 'transfer')

    const command = 'index --rewrite --from 1 --to 40'
    for (const answer of [
      await page('alice', 0, 5),
      await page('alice', firstNew - 1, 5),
      await page('alice', -1, -100),
      await page('eosio.token', 0, 5),
      await post(GET_TRANSACTION, { id: old.transaction_id }),
    ])
      expect(answer).toMatchObject({ status: 422, body: { message: expect.stringContaining(`shipgraph ${command}`) } })
    expect(seqsOf(await page('alice', firstNew, 100))).toEqual(all.slice(firstNew))
    expect(seqsOf(await page('alice', -1, -3))).toEqual(all.slice(-3))

    await rig.must(command)
    expect(seqsOf(await page('alice', 0, 100))).toEqual(all)
  })
})
