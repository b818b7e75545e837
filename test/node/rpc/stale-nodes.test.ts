import { describe, expect, test } from 'vitest'
import { getInfo } from '../../../src/node/rpc/chain-api.js'
import { ModelledChain } from '../../support/node/dev-model.js'
import { staleRpc } from '../../support/node/flawed-node.js'
import { rpcClientFor } from '../../support/node/rpc.js'
import { until } from '../../support/waiting.js'

async function twoNodes(context) {
  const chain = new ModelledChain({ seed: 1 }).extend(18)
  const [primary, backup] = [await staleRpc(context, chain), await staleRpc(context, chain)]
  primary.freeze()
  return { chain, primary, backup }
}
const headOf = async (client) => (await client.pinned(getInfo)).head.num

describe.concurrent('an RPC node that has lost its peers', () => {
  test('is passed over from the first call on, and used again when it has caught up', async (context) => {
    const { chain, primary, backup } = await twoNodes(context)
    chain.extend(30)
    const client = rpcClientFor(context, [primary, backup], { compareWaitMs: 60_000 })
    expect(await headOf(client)).toBe(50)
    expect(client.endpoints()).toMatchObject([
      { active: false, up: false, error: expect.stringContaining('behind the chain, at block 20') },
      { active: true, up: true },
    ])
    primary.thaw()
    await until(async () => (await headOf(client)) && client.endpoints()[0].active)
    expect(client.endpoints()[0].up).toBe(true)
    expect(['blocks behind', 'has caught up'].map((news) => client.said(news).length)).toEqual([1, 1])
  })

  test('is left when it stands still just under the head', async (context) => {
    const { chain, primary, backup } = await twoNodes(context)
    const client = rpcClientFor(context, [primary, backup])
    expect(await headOf(client)).toBe(20)
    chain.extend(2)
    await until(async () => (await headOf(client)) === 22)
  })

  test("is shown by SHiP's head if it is the only one, and still answers", async (context) => {
    const { primary } = await twoNodes(context)
    const client = rpcClientFor(context, [primary])
    client.noteHead(50)
    expect(await headOf(client)).toBe(20)
    expect(client.endpoints()).toMatchObject([{ active: true, up: false, error: expect.stringContaining('peers') }])
  })

  test.for([
    ['a higher head of another chain', {}, { chain_id: 'f'.repeat(64) }],
    ['read-mode = irreversible', { last_irreversible_block_num: 20, fork_db_head_block_num: 50 }, {}],
  ])('is not inferred from %s', async ([, ours, theirs], context) => {
    const { chain, primary, backup } = await twoNodes(context)
    chain.extend(30)
    primary.flaws.answer = async (_, forward) => [200, { ...(await forward())[1], ...ours }]
    backup.flaws.answer = async (_, forward) => [200, { ...(await forward())[1], ...theirs }]
    const client = rpcClientFor(context, [primary, backup])
    expect(await headOf(client)).toBe(20)
    expect(client.endpoints()[0]).toMatchObject({ active: true, up: true })
  })
})
