import { createServer } from 'node:http'
import { expect, test } from 'vitest'
import { WebSocketServer } from 'ws'
import { cursorIn, followEvents } from '../../src/client/node.js'
import { listen } from '../support/network.js'
import { SOON } from '../support/waiting.js'
import { collect } from './following.js'

const errors = (code) => [{ message: code, extensions: { code } }]
const numbers = ({ events }) => events.map(({ block_num }) => block_num)

/** A feed of the blocks 1 to `last`. The first connection stops after block 2 if there is a `fault`, and suffers that. */
async function scriptedFeed(context, { last = 4, padding = '', fault }) {
  const server = createServer()
  const feed = { url: '', starts: [], closed: 0 }
  new WebSocketServer({ server }).on('connection', (socket, request) => {
    const send = (type, payload?) => socket.send(JSON.stringify({ id: 'events', type, payload }))
    const sendBlocks = (first, end) => {
      for (let num = first; num <= end; num++)
        send('next', { data: { events: { type: 'block', cursor: String(num), block_num: num, padding } } })
    }
    socket.on('error', () => {}).on('close', () => feed.closed++)
    socket.on('message', (text) => {
      const { type, payload } = JSON.parse(text)
      if (type === 'connection_init') send('connection_ack')
      if (type === 'ping') send('pong')
      if (type !== 'subscribe') return
      const after = Number(payload.variables.after ?? 0)
      const isFaulty = feed.starts.push(after) === 1 && fault
      sendBlocks(after, isFaulty ? 2 : last)
      if (isFaulty) fault({ send, sendBlocks, socket, transport: request.socket })
    })
  })
  return Object.assign(feed, { url: `http://${await listen(context, server)}` })
}

test.for([
  ['a close in mid-message', ({ transport }) => transport.end(Buffer.from([0x81, 100, 0x7b]))],
  ['a message that is no JSON', ({ socket }) => socket.send('{"type":')],
  ['a normal close', ({ socket }) => socket.close(1000)],
  ['a completed subscription', ({ send }) => send('complete')],
  ['a rate limit', ({ send }) => send('error', errors('rate-limit-exceeded'))],
  ['a fault of the server', ({ send }) => [send('next', { errors: errors('unexpected') }), send('complete')]],
  ['an event with errors', ({ send }) => send('next', { data: { events: {} }, errors: errors('unexpected') })],
])('after %s, it goes on behind the last event', async ([, fault], context) => {
  const feed = await scriptedFeed(context, { fault })
  const client = collect({ url: feed.url })
  await expect.poll(() => numbers(client), SOON).toEqual([1, 2, 3, 4])
  expect([feed.starts, client.connects, client.errors[0].isLasting]).toEqual([[0, 2], 2, false])
})

test('it stays with a server that goes on after a time-out', async (context) => {
  const fault = ({ send, sendBlocks }) => [send('next', { errors: errors('time-limit-exceeded') }), sendBlocks(3, 4)]
  const feed = await scriptedFeed(context, { fault })
  const client = collect({ url: feed.url })
  await expect.poll(() => numbers(client), SOON).toEqual([1, 2, 3, 4])
  expect([feed.starts, client.errors.map(({ code }) => code)]).toEqual([[0], ['time-limit-exceeded']])
})

test('a lasting error is thrown after the events before it, and so is what onError throws', async (context) => {
  const failing = (code) => scriptedFeed(context, { fault: ({ send }) => send('next', { errors: errors(code) }) })
  const client = collect({ url: (await failing('history-incomplete')).url })
  expect([(await client.ended).code, numbers(client)]).toEqual(['history-incomplete', [1, 2]])
  const onError = (error) => {
    throw error
  }
  expect((await collect({ url: (await failing('unavailable')).url, onError }).ended).code).toBe('unavailable')
})

test('while the consumer is busy, it takes in only a few megabytes, and the cursor stays', async (context) => {
  const feed = await scriptedFeed(context, { last: 12, padding: 'x'.repeat(1_000_000) })
  const stored = new Map()
  const cursorStore = cursorIn({ getItem: (key) => stored.get(key), setItem: (key, to) => stored.set(key, to) }, 'key')
  let cursorWhileBusy: string
  const client = collect({ url: feed.url, cursorStore }, async ({ block_num }) => {
    if (block_num > 1) return
    await expect.poll(() => feed.closed, SOON).toBe(1)
    cursorWhileBusy = stored.get('key')
  })
  await expect.poll(() => stored.get('key'), SOON).toBe('12')
  expect(numbers(client)).toEqual([1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12])
  expect([cursorWhileBusy, client.errors]).toEqual(['0', []])
  expect(feed.starts[1]).toBeLessThanOrEqual(6)
})

test('an abort in the loop keeps the cursor of that event, and gives no more', async (context) => {
  const saved = []
  const cursorStore = { load: () => null, save: (cursor) => saved.push(cursor) }
  const client = collect({ url: (await scriptedFeed(context, {})).url, fromBlock: 1, cursorStore }, () => client.stop())
  expect([await client.ended, numbers(client), saved]).toEqual([undefined, [1], ['1']])
})

test.each([
  [{ url: 'localhost:8080' }, /begins with http/],
  [{ url: undefined }, /begins with http/],
  [{ fromBlock: Number.NaN }, /NaN for fromBlock/],
  [{ actions: { account: { _eq: undefined } } }, /undefined for _eq/],
  [{ timeoutMs: 0 }, /timeoutMs/],
])('the option %o is refused at once', (options, message) => {
  expect(() => followEvents({ url: 'http://127.0.0.1:1', ...options })).toThrow(message)
})
