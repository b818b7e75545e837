import { describe, expect, test } from 'vitest'
import { guestbookAbi } from '../../src/devchain/abis.js'
import { setAbi } from '../../src/devchain/traffic.js'
import { abiBytes } from '../../src/devchain/wire.js'
import { flawedRpc } from '../support/node/flawed-node.js'
import { devRig } from '../support/rig.js'
import { until } from '../support/waiting.js'

/** A rig whose guestbook is signed in each block from 3 to 40, and calls its last field `message1` from block `changeAt`. */
async function guestbook(context, changeAt, env = {}) {
  const rig = await devRig(context, { blocks: 2, chain: { traffic: 0 }, manifest: ['guestbook'], env })
  const { chain, value } = rig
  const sign = (id) => ({
    contract: 'guestbook',
    action: 'sign',
    actor: 'alice',
    values: [String(id), 'alice', 'hello'],
  })
  for (let num = 3; num <= 40; num++) {
    chain.push(chain.transaction([...(num === changeAt ? [setAbi('guestbook', 'message1')] : []), sign(num)]))
    chain.extend(1)
  }
  return {
    ...rig,
    /** The blocks in which each spelling of the field is stored, with ' raw' where the bytes are kept. */
    spellings: (relation = 'actions') =>
      value(`SELECT json_object_agg(spelling, blocks) FROM (
        SELECT key || CASE WHEN raw IS NULL THEN '' ELSE ' raw' END AS spelling, min(block_num) || '-' || max(block_num) AS blocks
        FROM ${relation}, jsonb_object_keys(data) key WHERE key NOT IN ('id', 'author') GROUP BY 1) s`),
    abis: () => rig.query('SELECT block_num, assumed, disproved FROM abis ORDER BY 1'),
  }
}

describe.concurrent('an ABI', () => {
  test('that lies below the floor is assumed; data from before its change keeps raw until history is stored', async (context) => {
    const { index, spellings, abis, matchesModel } = await guestbook(context, 20)
    expect(await index({ to: 40 }, { INDEX_FROM_BLOCK: '10' })).toContain('in blocks 10-20 is only assumed')
    expect(await spellings()).toEqual({ 'message1 raw': '10-19', message1: '20-40' })
    expect(await abis()).toEqual([
      { block_num: 10, assumed: true, disproved: true },
      { block_num: 20, assumed: false, disproved: false },
    ])
    expect(await index({ to: 40 })).toContain('was not the true one')
    expect(await spellings()).toEqual({ message: '3-19', message1: '20-40' })
    expect(await abis()).toEqual([2, 20].map((block_num) => ({ block_num, assumed: false, disproved: false })))
    await matchesModel()
  })

  test('that was assumed from a branch since dropped is read again', async (context) => {
    const { chain, index, start, spellings, matchesModel } = await guestbook(context, 39, { INDEX_FROM_BLOCK: '30' })
    await index({ to: 40 })
    chain.fork(2)
    chain.extend(1)
    const { said } = start()
    await until(() => said('fork: ').length)
    await matchesModel()
    expect(await spellings()).toEqual({ message: '30-38' })
  })

  test('that was assumed from an RPC node behind the floor is read again', async (context) => {
    const { node, chain, start, reaches, spellings, matchesModel } = await guestbook(context, 20, {
      INDEX_FROM_BLOCK: '30',
    })
    const [head, final] = [chain.block(15), chain.block(3)]
    const old = {
      get_info: {
        head_block_num: 15,
        head_block_id: head.id,
        last_irreversible_block_num: 3,
        last_irreversible_block_id: final.id,
      },
      get_raw_abi: { abi: abiBytes(guestbookAbi('message')).toString('base64') },
    }
    const rpc = await flawedRpc(context, node.rpcUrl, {
      answer: async ({ method }, forward) => [200, { ...(await forward())[1], ...old[method] }],
    })
    start({ RPC_URL: rpc.url, JANITOR_INTERVAL_MS: '200' })
    await reaches(40)
    expect(await spellings()).toEqual({ message: '30-40' })
    rpc.flaws.answer = undefined
    await matchesModel()
    expect(await spellings()).toEqual({ message1: '30-40' })
  })

  test('is overridden for a block range, from the start or later, until the override goes', async (context) => {
    const { index, apply, spellings, matchesModel } = await guestbook(context, 20)
    const override = (ranges) =>
      apply({
        'mappings/fixed.abi.json': JSON.stringify(guestbookAbi('note')),
        'mappings/guestbook.yml': JSON.stringify({
          chain: 'l1',
          contract: 'guestbook',
          abi_overrides: ranges.map((range) => ({ ...range, file: 'fixed.abi.json' })),
        }),
      })
    for (const [range, expected] of [
      [
        { first_block: 15, last_block: 25 },
        { message: '3-14', note: '15-25', message1: '26-40' },
      ],
      [{ first_block: 30 }, { message: '3-19', message1: '20-29', note: '30-40' }],
    ]) {
      await override([range])
      await index({ to: 40 })
      for (const relation of ['actions', 'table_deltas', 'table_rows'])
        expect(await spellings(relation)).toEqual(expected)
    }
    await override([])
    await index({ to: 40 })
    await matchesModel()
  })
})
