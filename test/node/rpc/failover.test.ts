import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { pino } from 'pino'
import { expect, onTestFinished, test } from 'vitest'
import { NodeError, RpcClient } from '../../../src/node/rpc/client.js'
import { listen } from '../../support/network.js'

/** A node whose answer to anything but get_info is up to the test. */
async function mockNode(answer, chain_id = 'ours') {
  const server = createServer(async (request, response) => {
    const [status, body, headers] = request.url.endsWith('get_info')
      ? [200, { chain_id }]
      : answer(JSON.parse(await text(request)))
    if (status) response.writeHead(status, headers).end(typeof body === 'string' ? body : JSON.stringify(body))
  })
  return `http://${await listen({ onTestFinished }, server)}`
}

function clientOf(...urls) {
  const client = new RpcClient({ urls, chainId: 'ours', timeoutMs: 1500, log: pino({ level: 'silent' }) })
  onTestFinished(() => client.close())
  return client
}

test.each([
  ['429', [429, {}]],
  ["a proxy's 502", [502, { message: 'bad gateway' }]],
  ['an HTML page', [200, '<html>']],
  ['silence', []],
])('%s is an outage, and the primary is used again after it', async (_, outage) => {
  let answer = outage
  const client = clientOf(await mockNode(() => answer), await mockNode(() => [200, { from: 'backup' }]))
  expect(await client.call('get_abi', {})).toEqual({ from: 'backup' })
  answer = [200, { from: 'primary' }]
  await expect.poll(() => client.call('get_abi', {}), { timeout: 30_000 }).toEqual({ from: 'primary' })
})

test("a node's own error is no outage, and a node of another chain is passed over", async () => {
  const refusing = await mockNode(() => [500, { error: { code: 3060003, name: 'contract_table_query_exception' } }])
  const client = clientOf(await mockNode(() => [200, {}], 'theirs'), refusing, await mockNode(() => [200, {}]))
  await expect(client.call('get_table_rows', {})).rejects.toBeInstanceOf(NodeError)
})

test('Retry-After is waited for', async () => {
  const times = []
  await clientOf(
    await mockNode(() => (times.push(Date.now()) === 1 ? [429, {}, { 'retry-after': '1' }] : [200, {}])),
  ).call('get_abi', {})
  expect(times[1] - times[0]).toBeGreaterThanOrEqual(990)
})

test('long work gets through a rate limit on the only endpoint, without starting over', async () => {
  let requests = 0
  const client = clientOf(await mockNode(() => (++requests % 5 === 0 ? [429, {}, { 'retry-after': '0' }] : [200, {}])))
  await client.pinned(async (call) => {
    for (let count = 0; count < 20; count++) await call('get_table_rows', {})
  })
  expect(requests).toBe(24)
})
