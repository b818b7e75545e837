import { once } from 'node:events'
import { Socket } from 'socket.io'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import WebSocket from 'ws'
import { addKey, removeKey } from '../../../src/store/catalog/api-keys.js'
import { serveHyperion } from '../../support/hyperion.js'
import { startApiOn } from '../../support/in-process.js'
import { expectedRows, lacksRecordings } from '../../support/node/recordings.js'
import { AT_ONCE, SOON } from '../../support/waiting.js'
import { hyperionStream, openSubscriptions, streamSocket } from './clients.js'

const MB = 2 ** 20

/** A websocket that speaks socket.io's frames itself, so that it can stop reading. */
async function rawStream(origin, options = {}) {
  const socket = new WebSocket(`${origin.replace('http', 'ws')}/stream/?EIO=4&transport=websocket`, options)
  const closed = new Promise((resolve) => socket.once('close', resolve))
  const frames = []
  socket.on('message', (frame) => frames.push(String(frame)))
  onTestFinished(() => socket.terminate())
  await once(socket, 'open')
  socket.on('error', () => {}).send('40')
  await expect.poll(() => frames.at(-1), AT_ONCE).toMatch(/^42\["handshake"/)
  return { socket, closed, frames }
}

/** Counts the bytes that the server hands to socket.io, which keeps all that it cannot send. */
function countEmitted() {
  const emitted = { bytes: 0 }
  const { emit } = Socket.prototype
  const spy = vi.spyOn(Socket.prototype, 'emit').mockImplementation(function (...event) {
    emitted.bytes += JSON.stringify(event).length
    return emit.apply(this, event)
  })
  onTestFinished(() => spy.mockRestore())
  return emitted
}

describe.skipIf(lacksRecordings())("the stream's limits", () => {
  const served = serveHyperion({ recording: 'forks', env: { SLOW_CLIENT_MS: '300000' } })
  // The recording expects the actions of its own contracts.
  const ALL = { start_from: 1, filters: [{ field: 'act.account', value: ['eosio.token', 'ledger'] }] }
  const askForAll = (socket, times) => {
    for (let id = 0; id < times; id++) socket.send(`42${id}${JSON.stringify(['action_stream_request', ALL])}`)
  }

  test('a client that reads nothing is given no more than the buffers take, and is dropped', async () => {
    const { origin } = await startApiOn(served.url, { SLOW_CLIENT_MS: '1000' })
    const emitted = countEmitted()
    const { socket } = await rawStream(origin)
    socket.pause()
    // Each replay is about 2 MB.
    askForAll(socket, 20)
    await expect.poll(() => emitted.bytes, SOON).toBeGreaterThan(MB / 4)
    await expect.poll(() => openSubscriptions(origin), SOON).toBe(0)
    // The kernel's buffers take several MB on loopback.
    expect(emitted.bytes).toBeLessThan(20 * MB)
  })

  test('a client that stops reading for a while loses nothing, and holds up nobody', async () => {
    const emitted = countEmitted()
    const { socket, frames } = await rawStream(served.origin)
    socket.pause()
    askForAll(socket, 4)
    await expect.poll(() => emitted.bytes, SOON).toBeGreaterThan(2 * MB)
    const actions = expectedRows('forks', 'actions')
    const other = await streamSocket(served.origin).actions({ ...ALL, read_until: 60 })
    expect(await other.replayed()).toHaveLength(actions.filter(({ block_num }) => block_num <= 60).length)
    socket.resume()
    await expect.poll(() => frames.filter((frame) => frame.includes('"history_end"')).length, SOON).toBe(4)
    const batches = frames.flatMap((frame) => JSON.parse(frame.replace(/^\d+/, '') || '[]')[1]?.messages?.length ?? [])
    expect(batches.reduce((sum, rows) => sum + rows)).toBe(4 * actions.length)
    expect(Math.max(...batches)).toBeLessThanOrEqual(500)
  })

  test('keys are asked for, have their limits, and can be revoked', async () => {
    await addKey(served.database, 'bot', 'single', { subscriptions: 1 })
    await addKey(served.database, 'web', 'slow', { rate: 1 })
    const { origin } = await startApiOn(served.url, { ADMIN_SECRET: 'sesame' })
    for (const auth of [{}, { 'x-chaingraph-api-key': 'wrong' }]) {
      const client = streamSocket(origin, { auth })
      await expect.poll(() => client.events, AT_ONCE).toMatchObject([{ body: { data: { code: 'access-denied' } } }])
    }
    const admin = streamSocket(origin, { extraHeaders: { 'x-hasura-admin-secret': 'sesame' } })
    expect((await admin.actions({})).ack.status).toBe('OK')

    const slow = streamSocket(origin, { auth: { headers: { Authorization: 'Bearer slow' } } })
    const burst = await Promise.all(Array.from({ length: 40 }, () => slow.deltas({})))
    expect(new Set(burst.map(({ ack }) => ack.code))).toEqual(new Set([undefined, 'rate-limit-exceeded']))

    const { client } = await hyperionStream(`${origin}?x-chaingraph-api-key=single`)
    await client.streamActions({ start_from: 0 })
    await expect(client.streamDeltas({ start_from: 0 })).rejects.toMatchObject({ code: 'subscription-limit-exceeded' })
    await removeKey(served.database, 'bot')
    await expect.poll(() => client.online, AT_ONCE).toBe(false)
    expect(admin.socket.connected).toBe(true)
  })

  test('other origins and large messages are refused, and a stop closes the sockets', async () => {
    let stop = async () => {}
    const env = { HASURA_GRAPHQL_CORS_DOMAIN: 'https://app.example', MAX_BODY_BYTES: '1000' }
    const { origin } = await startApiOn(served.url, env, (close) => {
      stop = close
    })
    await expect(rawStream(origin, { origin: 'https://other.example' })).rejects.toThrow('403')
    const [large, garbled, open] = await Promise.all(
      [1, 2, 3].map(() => rawStream(origin, { origin: 'https://app.example' })),
    )
    large.socket.send(`42["action_stream_request",{"contract":"${'a'.repeat(1000)}"}]`)
    garbled.socket.send('42{')
    expect(await large.closed).toBe(1009)
    await garbled.closed
    await stop()
    expect(await open.closed).toBe(1001)
  })
})
