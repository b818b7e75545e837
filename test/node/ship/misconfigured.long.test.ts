import { createServer } from 'node:http'
import { describe, expect, test } from 'vitest'
import { listen } from '../../support/network.js'
import { flawedRpc, flawedShip } from '../../support/node/flawed-node.js'
import { devRig } from '../../support/rig.js'
import { until } from '../../support/waiting.js'

describe.concurrent('a node that is set up otherwise than we need', () => {
  test.for([
    ['trace-history', 'trace', 'traces'],
    ['chain-state-history', 'chain_state', 'deltas'],
  ])('without %s gets one lasting message, and no block is given up', async ([flag, log, part], context) => {
    const { node, chain, start, value, matchesModel } = await devRig(context)
    const flaws = {
      status: (status) => void Object.assign(status, { [`${log}_begin_block`]: 0, [`${log}_end_block`]: 0 }),
      block: (result) => void Object.assign(result, { [part]: null }),
    }
    const ship = await flawedShip(context, node.shipUrl, flaws)
    const { said, problems } = start({ SHIP_WS_URL: ship.url })
    await until(() => chain.extend(1) && ship.seen.statuses > 8 && problems.list().length > 0)
    expect(problems.list()[0].cause).toContain(`put "${flag} = true" in the node's config.ini`)
    expect([said('is down').length, said('unavailable')]).toEqual([1, []])
    expect(await value('SELECT unavailable::text FROM internal.progress')).toBe('{}')
    Object.assign(flaws, { status: undefined, block: undefined })
    await matchesModel()
  })

  test.for([400, 404])('with its RPC port for SHiP, which answers %i, is named as that', async (status, context) => {
    const { start } = await devRig(context, { blocks: 3 })
    const rpc = createServer((_, response) => response.writeHead(status).end('{}'))
    const { said } = start({ SHIP_WS_URL: `ws://${await listen(context, rpc)}` })
    await until(() => said('is down').length > 0)
    expect(said('is down')[0]).toMatch(/are the ports swapped\? SHIP_WS_URL is the node's state-history-endpoint/)
  })

  test('with a block log that is shorter than its State History is verified all the same', async (context) => {
    const { node, index, cli, query } = await devRig(context)
    await index({ to: 40 })
    const ship = await flawedShip(context, node.shipUrl, {
      block: (result, num) => void (num < 20 && Object.assign(result, { block: null })),
    })
    const unknown = { code: 400, error: { code: 3100002, name: 'unknown_block_exception', what: 'Unknown block' } }
    const rpc = await flawedRpc(context, node.rpcUrl, {
      answer: ({ method, block_num }) => (method === 'get_block_info' && block_num < 20 ? [400, unknown] : undefined),
    })
    const verify = () => cli('verify', { SHIP_WS_URL: ship.url, RPC_URL: rpc.url }).exited
    expect(await verify()).toMatchObject({ code: 0, stderr: expect.not.stringContaining('is down') })
    await query(`UPDATE blocks SET block_id = left(block_id, 8) || repeat('0', 56) WHERE block_num = 7`)
    expect(await verify()).toMatchObject({
      code: 1,
      stdout: expect.stringContaining("blocks 7 to 7 are not the node's"),
    })
  })

  test('with a block log that begins above the stored tip is verified too', async (context) => {
    const { node, index, cli } = await devRig(context)
    await index({ to: 20 })
    const ship = await flawedShip(context, node.shipUrl, {
      block: (result, num) => void (num < 30 && Object.assign(result, { block: null })),
    })
    const { code, stderr } = await cli('verify', { SHIP_WS_URL: ship.url }).exited
    expect(code, stderr).toBe(0)
    // Rows differ, so the deltas above the tip have to explain that.
    expect(ship.seen.requests).toContainEqual(expect.objectContaining({ start_block_num: 21, fetch_deltas: true }))
  })
})
