import { expect, test } from 'vitest'
import { guestbookAbi } from '../../src/devchain/abis.js'
import { abiBytes } from '../../src/devchain/wire.js'
import { Ranges } from '../../src/runtime/ranges.js'
import { requestRewrite } from '../../src/store/gaps/rewrites.js'
import { ASSUMED, abiVersionAt, insertAbiVersion } from '../../src/store/history/abi-versions.js'
import { raiseRetainedFloor } from '../../src/store/partitions/retention.js'
import { devRig } from '../support/rig.js'

test('what a backfill decoded with a wrong ABI is mended, also past a later assumption that was right', async (context) => {
  const { database, index, query, matchesModel } = await devRig(context)
  await index({ to: 40 })
  const assume = (block, raw) =>
    insertAbiVersion(database, 'l1', { contract: 'guestbook', block, sequence: ASSUMED, raw })
  await assume(20, (await abiVersionAt(database, 'l1', 'guestbook', 20)).raw)
  await assume(10, abiBytes(guestbookAbi('wrong')))
  const spoilt = await query(
    `UPDATE actions SET data = '{}' WHERE contract = 'guestbook' AND block_num >= 10 RETURNING block_num`,
  )
  expect(spoilt.filter(({ block_num }) => block_num >= 20)).not.toEqual([])
  await index({ to: 40 })
  await matchesModel()
})

test('retention waits for data that is to be decoded again', async (context) => {
  const { database, index, value } = await devRig(context, { blocks: 60, env: { PARTITION_SIZE: '10' } })
  const floor = () => value('SELECT retained_floor FROM sync_status')
  await index({ to: 60 })
  await requestRewrite(database, 'l1', 'guestbook', Ranges.span(15, 18))
  await raiseRetainedFloor(database, 'l1', 20)
  expect(await floor()).toBe(11)
  await index({ from: 11, to: 60 }, { MAX_RETAINED_BLOCKS: '20' })
  expect([await floor(), await value('SELECT bool_and(history_ready) FROM whitelists')]).toEqual([31, true])
})
