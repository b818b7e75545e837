import { createServer } from 'node:http'
import { createServer as createTcpServer } from 'node:net'
import { describe, expect, test } from 'vitest'
import { WebSocketServer } from 'ws'
import { SHIP_ABI } from '../../../src/devchain/abis.js'
import { DevChain } from '../../../src/devchain/dev-chain.js'
import { getBlockId, getInfo, getRawAbi } from '../../../src/node/rpc/chain-api.js'
import { runCli } from '../../support/cli.js'
import { listen } from '../../support/network.js'
import { staleRpc } from '../../support/node/flawed-node.js'
import { DEADLINE, REFUSED_HOST, rpcClientFor } from '../../support/node/rpc.js'

const chain = new DevChain({ seed: 1 })
const ASKERS = {
  get_info: async (call) => (await getInfo(call)).head.id,
  get_raw_abi: async (call) => (await getRawAbi(call, 'eosio.token')).length > 100,
  get_block_info: (call) => getBlockId(call, 2),
}
const TRUTH = { get_info: chain.head.id, get_raw_abi: true, get_block_info: chain.head.id }
const changed = (changes) => async (forward) => [200, { ...(await forward())[1], ...changes }]

describe.concurrent('an answer that does not say what was asked', () => {
  test.for([
    ['get_raw_abi', 'no abi', changed({ abi: undefined })],
    ['get_raw_abi', 'null as abi', changed({ abi: null })],
    ['get_raw_abi', '"<html>" as abi', changed({ abi: '<html>' })],
    ['get_raw_abi', '"bob" as account_name', changed({ account_name: 'bob', abi: '' })],
    ['get_raw_abi', 'over the quota', () => [200, { error: 'over the quota' }]],
    ['get_raw_abi', 'Unknown Endpoint', () => [404, { error: { name: 'exception', what: 'Unknown Endpoint' } }]],
    ['get_raw_abi', 'serialization time limit 15000us exceeded', () => DEADLINE],
    ['get_info', 'no head_block_num', changed({ head_block_num: undefined })],
    ['get_info', '-1 as last_irreversible_block_num', changed({ last_irreversible_block_num: -1 })],
    ['get_info', '"" as head_block_id', changed({ head_block_id: '' })],
    ['get_block_info', 'no id', () => [200, {}]],
    ['get_block_info', '7 as block_num', changed({ block_num: 7 })],
  ])('%s with "%s" is an error in those words, and a backup is asked', async ([flawed, words, answer], context) => {
    const flaws = { answer: ({ method }, forward) => (method === flawed ? answer(forward) : undefined) }
    const [primary, backup] = [await staleRpc(context, chain, flaws), await staleRpc(context, chain)]
    await expect(rpcClientFor(context, [primary]).pinned(ASKERS[flawed])).rejects.toMatchObject({
      message: expect.stringContaining(words),
      advice: expect.stringMatching(/\w/),
    })
    expect(await rpcClientFor(context, [primary, backup]).pinned(ASKERS[flawed])).toBe(TRUTH[flawed])
  })

  test("a node's error counts as one under the status 200 too, with all its words", async (context) => {
    const error = { code: 3010001, name: 'name_type_exception', what: 'Invalid name', details: [{ message: 'why' }] }
    const node = await staleRpc(context, chain, {
      answer: ({ method }) => (method === 'get_raw_abi' ? [200, { message: 'At the top', error }] : undefined),
    })
    await expect(rpcClientFor(context, [node]).pinned(ASKERS.get_raw_abi)).rejects.toThrow(
      'get_raw_abi: At the top: Invalid name: why (3010001 name_type_exception)',
    )
  })

  test("a proxy's page of 404 for get_block_info leads to get_block, and is no outage", async (context) => {
    const node = await staleRpc(context, chain, {
      answer: ({ method }) => (method === 'get_block_info' ? [404, '<h1>Not Found</h1>'] : undefined),
    })
    const client = rpcClientFor(context, [node])
    expect(await client.pinned(ASKERS.get_block_info)).toBe(chain.head.id)
    expect(client.said('is down')).toEqual([])
  })

  test.for([
    ['3015010', DEADLINE],
    ['a time-out of the node', [500, { error: { code: 2, name: 'timeout_exception', what: 'Timeout' } }]],
  ])('after %s only that request is made again', async ([, busy], context) => {
    let asked = 0
    const node = await staleRpc(context, chain, { answer: () => (++asked % 2 ? busy : undefined) })
    const client = rpcClientFor(context, [node])
    let starts = 0
    await client.pinned(async (call) => {
      starts++
      for (const [method, ask] of Object.entries(ASKERS)) expect(await ask(call)).toBe(TRUTH[method])
    })
    expect([starts, client.said('is down')]).toEqual([1, []])
  })
})

describe.concurrent('an endpoint that is set up wrongly', () => {
  test('a refused Host is shown in the words of the node, with http-alias, and logged once', async (context) => {
    const node = await staleRpc(context, chain, { answer: () => REFUSED_HOST })
    const client = rpcClientFor(context, [node])
    const told = /Disallowed HTTP HOST header in the request.*http-alias.*127\.0\.0\.1/
    await expect(client.pinned(getInfo)).rejects.toThrow(told)
    expect(client.endpoints()).toMatchObject([{ up: false, error: expect.stringMatching(told) }])
    expect(client.said('')).toEqual([expect.stringMatching(told)])
    const { code, stderr } = await runCli(['init', 'eosio.token'], {
      env: { RPC_URL: node.url },
      cleanUp: context.onTestFinished,
    })
    expect(code).not.toBe(0)
    expect(stderr.trim().split('\n').at(-1)).toMatch(told)
  })

  test("a provider's page is shown by its title, without the key that it repeats", async (context) => {
    const page = '<html><head><title>No access for /key-0123456789/v1/chain</title></head><body>ray 17</body></html>'
    const { url } = await staleRpc(context, chain, { answer: () => [403, page] })
    await expect(rpcClientFor(context, [{ url: `${url}/key-0123456789` }]).pinned(getInfo)).rejects.toThrow(
      /it answered 403 to get_info: No access for \/\*\*\*\/v1\/chain$/,
    )
  })

  test.for([
    ['closes the connection', (request) => request.socket.destroy()],
    ['says why', (_, response) => response.writeHead(400).end('The WebSocket handshake method was not GET')],
    ['answers a bare 400', (_, response) => response.writeHead(400).end()],
  ])('a SHiP port that %s gets one lasting message', async ([, meetPost], context) => {
    const server = createServer(meetPost)
    new WebSocketServer({ server }).on('connection', (socket) => socket.send(JSON.stringify(SHIP_ABI)))
    const client = rpcClientFor(context, [{ url: `http://${await listen(context, server)}` }])
    await expect(client.pinned(getInfo)).rejects.toThrow('it is a State History (SHiP) port')
    expect(client.said('')).toEqual([expect.stringContaining('may be swapped')])
    expect(client.endpoints()[0].error).toContain('may be swapped')
  })

  test('another port that closes the connection is not called SHiP', async (context) => {
    const server = createTcpServer((socket) => socket.destroy())
    const client = rpcClientFor(context, [{ url: `http://${await listen(context, server)}` }])
    expect((await client.pinned(getInfo).catch((error) => error)).advice).toContain('check that the node runs')
  })

  test('an answer that never ends is given up', async (context) => {
    const server = createServer((_, response) => {
      const drip = setInterval(() => response.write(' '), 10)
      response.on('close', () => clearInterval(drip))
    })
    const client = rpcClientFor(context, [{ url: `http://${await listen(context, server)}` }], { timeoutMs: 100 })
    await expect(client.pinned(getInfo)).rejects.toThrow(/does not end|Timeout/)
  })
})
