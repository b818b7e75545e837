import { describe, expect, test } from 'vitest'
import { DEV_CHAIN_ID } from '../../src/devchain/dev-chain.js'
import { manifestFor, nodeEnv } from '../support/cli.js'
import { ask, socketClient, watch } from '../support/clients.js'
import { startApiOn } from '../support/in-process.js'
import { lacksRecordings, testReplay } from '../support/node/recordings.js'
import { testDatabase } from '../support/postgres/databases.js'
import { devRig } from '../support/rig.js'
import { AT_ONCE } from '../support/waiting.js'

const chainsIn = (rows) => [...new Set(rows.map(({ chain }) => chain))].sort()
const ROWS = 'table_rows { chain }'
const STREAM = 'rows: table_rows_stream(batch_size: 9, cursor: {initial_value: {block_num: 0}}) { chain }'

/** Chains of one row each, in the order of their blocks. */
async function databaseOf(ids) {
  const created = await testDatabase()
  let block = 0
  const addRow = (chain) =>
    created.query(
      `INSERT INTO table_rows (chain, contract, "table", scope, row_key, primary_key, data, block_num)
       VALUES ($1, 'c', 't', 's', $2::integer, '', '0', $2)`,
      [chain, ++block],
    )
  const addChain = (name, id) => created.query('INSERT INTO chains VALUES ($1, $2)', [name, id])
  for (const [name, id] of Object.entries(ids)) await addChain(name, id).then(() => addRow(name))
  return { ...created, addRow, addChain }
}

test.each([
  ['l1', { l1: 'a', dev: DEV_CHAIN_ID }, ['l1']],
  ['dev', { l1: 'a', dev: DEV_CHAIN_ID }, ['dev']],
  ['l1', { l1: 'a', wax: 'b', toy: DEV_CHAIN_ID }, ['l1', 'wax']],
  ['l1', { l1: 'a', dev: 'b' }, ['dev', 'l1']],
])('a server of %s, among %o, shows %o', async (CHAIN_NAME, ids, expected) => {
  const { origin } = await startApiOn((await databaseOf(ids)).url, { CHAIN_NAME })
  expect(chainsIn((await ask(origin, `{ ${ROWS} }`)).table_rows)).toEqual(expected)
})

test.each([
  ['{chain: {_eq: "dev"}}', ['dev']],
  ['{chain: {_in: ["dev", "l1"]}}', ['dev', 'l1']],
  ['{_and: [{chain: {_eq: "dev"}}]}', ['dev']],
  ['{_or: [{chain: {_eq: "dev"}}, {scope: {_eq: "s"}}]}', ['dev', 'l1']],
  ['{_not: {chain: {_eq: "wax"}}}', ['l1']],
])('where: %s gives %o', async (where, expected) => {
  const { origin } = await startApiOn((await databaseOf({ l1: 'a', dev: DEV_CHAIN_ID })).url)
  expect(chainsIn((await ask(origin, `{ table_rows(where: ${where}) { chain } }`)).table_rows)).toEqual(expected)
})

test('subscriptions that began before the simulated chain was stored leave it out', async () => {
  const { url, addChain, addRow } = await databaseOf({ l1: 'a' })
  const { origin } = await startApiOn(url)
  const client = socketClient(origin)
  const [live, stream] = [ROWS, STREAM].map((field) => watch(client, `subscription { ${field} }`))
  await expect.poll(() => [live.results.length, stream.results.length], AT_ONCE).toEqual([1, 1])
  await addChain('dev', DEV_CHAIN_ID)
  await expect
    .poll(() => ask(origin, '{ chains(limit: 9) { chain_name } }'), AT_ONCE)
    .toEqual({ chains: [{ chain_name: 'l1' }] })
  await addRow('dev')
  await addRow('l1')
  const own = { chain: 'l1' }
  await expect.poll(() => live.results.map(({ data }) => data.table_rows), AT_ONCE).toEqual([[own], [own, own]])
  await expect.poll(() => stream.results.map(({ data }) => data.rows), AT_ONCE).toEqual([[own], [own]])
})

test('a server that could not read the chains at its start says so, and does not mix them later', async () => {
  const { url, query } = await databaseOf({ l1: 'a', dev: DEV_CHAIN_ID })
  await query('ALTER TABLE chains RENAME TO away')
  const { origin, problems } = await startApiOn(url)
  expect(problems.list()).toMatchObject([{ cause: expect.stringContaining('"public.chains" does not exist') }])
  const live = watch(socketClient(origin), `subscription { ${ROWS} }`)
  await expect.poll(() => live.results[0]?.errors?.[0].extensions.code, AT_ONCE).toBe('unavailable')
  await query('ALTER TABLE away RENAME TO chains')
  expect(await ask(origin, `{ ${ROWS} }`)).toEqual({ table_rows: [{ chain: 'l1' }] })
  await expect.poll(() => live.results.slice(1), AT_ONCE).toEqual([{ data: { table_rows: [{ chain: 'l1' }] } }])
  await expect.poll(() => problems.list(), AT_ONCE).toEqual([])
})

describe.skipIf(lacksRecordings())('with the simulated chain and a real one indexed', () => {
  test('each root field of either server gives its own chain, whole', async (context) => {
    const manifest = manifestFor(['eosio.token'], { chain: 'dev' })
    const rig = await devRig(context, { blocks: 12, manifest, env: { CHAIN_NAME: 'dev' } })
    await rig.index({ to: 12 })
    await rig.apply({ 'mappings/own.yml': manifestFor(['eosio.token'], { app: 'own' }) })
    await rig.index(
      { to: 40 },
      { CHAIN_NAME: 'l1', ...nodeEnv(await testReplay('forks', { at: 40 }, context.onTestFinished)) },
    )

    for (const [chain, block] of [
      ['l1', 40],
      ['dev', 12],
    ]) {
      const { origin } = await startApiOn(rig.url, { CHAIN_NAME: chain })
      const lists = ['blocks', 'transactions', 'actions', 'table_rows', 'table_deltas', 'abis', 'sync_status']
      for (const list of lists) {
        const count = Number(await rig.value(`SELECT count(*) FROM ${list} WHERE chain = $1`, [chain]))
        const { rows, all } = await ask(
          origin,
          `{ rows: ${list} { chain } all: ${list}_aggregate { aggregate { count } } }`,
        )
        expect([list, chainsIn(rows), rows.length, all.aggregate.count]).toEqual([list, [chain], count, count])
      }
      for (const field of [
        'rows_eosio_token__accounts(order_by: {data: {balance: {amount: desc}}}, limit: 10)',
        'actions_eosio_token__transfer',
        'actions(where: {account: {_eq: "alice"}}, limit: 500)',
        `table_rows(at_block: ${block})`,
      ])
        expect(chainsIn((await ask(origin, `{ rows: ${field} { chain } }`)).rows), field).toEqual([chain])
      const other = chain === 'dev' ? 'l1' : 'dev'
      const named = await ask(
        origin,
        `{ blocks_by_pk(chain: "${other}", block_num: 2) { chain }
           actions(where: {block: {chian: {chain_name: {_eq: "${other}"}}}}, limit: 1) { chain } }`,
      )
      expect(named).toEqual({ blocks_by_pk: { chain: other }, actions: [{ chain: other }] })
    }
  })
})
