import { expect, test } from 'vitest'
import { post, socketClient, watch } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { afterEdit } from '../support/postgres/citus.js'
import { devRig } from '../support/rig.js'
import { AT_ONCE } from '../support/waiting.js'

/** What the error offers must be just what is answered. */
async function expectOffer(origin, offer) {
  const at = (block) => post(origin, { query: `{ table_rows(at_block: ${block}, limit: 1) { scope } }` })
  const [{ message }] = (await at(1000)).errors
  expect(message).toMatch(new RegExp(`: this query can ask for blocks ${offer}$`))
  const runs = offer.split(', ').map((run) => run.split(' to ').map(Number))
  for (let block = 2; block <= 41; block++)
    expect('data' in (await at(block)), `block ${block}`).toBe(runs.some(([from, to]) => from <= block && block <= to))
}

test('at_block says which blocks can be asked for', async (context) => {
  const rig = await devRig(context, { env: { INDEX_FROM_BLOCK: '30' } })
  const running = rig.start()
  await rig.matchesModel()
  rig.chain.extend(1)
  await rig.matchesModel()
  await running.stop()
  const { origin } = await startApiOn(rig.url, { CACHE_MB: '0' })
  await expectOffer(origin, '40 to 41')
  await rig.index({ from: 1, to: 12 })
  await expectOffer(origin, '1 to 12, 40 to 41')
  await rig.query('DELETE FROM blocks WHERE block_num = 7')
  await afterEdit(rig.query, 7)
  await expectOffer(origin, '1 to 6, 40 to 41')
  await rig.query(`INSERT INTO internal.rewrites VALUES ('l1', 'guestbook', '{[1,3)}')`)
  const { errors } = await post(origin, { query: '{ table_rows(at_block: 5) { scope } }' })
  expect(errors[0].message).toContain('this query can ask for no block yet')
})

test('the feed says which blocks can be asked for', async (context) => {
  const rig = await devRig(context, { env: { INDEX_FROM_BLOCK: '' } })
  await rig.index({ from: 5, to: 10 })
  await rig.index({ to: 40 }, { INDEX_FROM_BLOCK: '20' })
  const client = socketClient((await startApiOn(rig.url)).origin)
  const feeds = [2, 15].map((block) => watch(client, `subscription { events(from_block: ${block}) { block_num } }`))
  await expect
    .poll(() => feeds.map(({ results }) => results[0]?.errors[0].message), AT_ONCE)
    .toEqual([
      'block 2 is not stored: ask for blocks 5 to 10, 20 onward',
      'blocks 11 to 19 are skipped: ask for blocks 5 to 10, 20 onward',
    ])
})
