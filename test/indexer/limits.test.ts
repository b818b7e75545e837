import { randomBytes } from 'node:crypto'
import { expect, test } from 'vitest'
import { bigIntToName } from '../../src/antelope/name.js'
import { newAccount, token } from '../../src/devchain/traffic.js'
import { devRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

test('global sequences may exceed 32 bits, and a new partition waits for no reader', async (context) => {
  const { chain, database, index, value, matchesModel } = await devRig(context, {
    blocks: 10,
    env: { PARTITION_SIZE: '10' },
  })
  await index({ to: 10 })
  chain.ledger.sequence = 2 ** 40
  chain.extend(15)
  const reader = await database.pool.connect()
  await reader.query('BEGIN; SELECT FROM blocks, actions, transactions, table_deltas LIMIT 1')
  await index({ to: 25 }).finally(() => reader.release(true))
  expect(await value('SELECT min(global_sequence) FROM actions WHERE block_num > 10')).toBe(String(2 ** 40 + 1))
  await matchesModel()
})

test('a label may be longer than a B-tree entry', async (context) => {
  const { chain, apply, index, value } = await devRig(context, { blocks: 2, chain: { traffic: 0 } })
  await apply({
    'mappings/guestbook.yml': 'chain: l1\ncontract: guestbook\ntables: [{table: entries, table_key: message}]',
  })
  const message = randomBytes(6000).toString('base64')
  chain.push(
    chain.transaction([{ contract: 'guestbook', action: 'sign', actor: 'alice', values: ['1', 'alice', message] }]),
  )
  await index({ to: chain.extend(1).head.num })
  expect(await value(`SELECT primary_key FROM table_rows WHERE contract = 'guestbook'`)).toBe(message)
})

test('a block may touch more scopes than one NOTIFY can name', async (context) => {
  const { chain, database, index, matchesModel } = await devRig(context, { blocks: 2, chain: { traffic: 0 } })
  const accounts = Array.from({ length: 700 }, (_, index) => bigIntToName(2n ** 63n + BigInt(index * 16 + 16)))
  chain.push(
    chain.transaction(accounts.flatMap((name) => [newAccount(name), token('issue', 'eosio', name, '1.0000 EOS', '')])),
  )
  const listener = await database.pool.connect()
  context.onTestFinished(() => listener.release(true))
  const announced = new Set()
  listener.on('notification', ({ payload }) => {
    for (const [, , scopes] of JSON.parse(payload).rows ?? []) for (const scope of scopes ?? []) announced.add(scope)
  })
  await listener.query('LISTEN shipgraph')
  await index({ to: chain.extend(1).head.num })
  await matchesModel()
  await until(() => accounts.every((name) => announced.has(name)))
})
