import { HyperionStreamClient } from '@eosrio/hyperion-stream-client'
import { io } from 'socket.io-client'
import { expect, onTestFinished } from 'vitest'
import { AT_ONCE } from '../../support/waiting.js'

export const briefAction = (action) => `${action.block_num} ${action.global_sequence} ${action.trx_id}`
export const briefDelta = (delta) =>
  `${delta.block_num} ${delta.code} ${delta.table} ${delta.scope} ${delta.primary_key} ${delta.present === 1}`

/** Hyperion's own client, connected. `rows` is what its user holds who drops the blocks of each fork. */
export async function hyperionStream(origin) {
  const client = new HyperionStreamClient({ endpoint: origin, libStream: true })
  const seen = { client, rows: [], final: [], forks: [], libs: [] }
  client.setAsyncDataHandler(async (data) => void seen.rows.push(data))
  client.setAsyncLibDataHandler(async (data) => void seen.final.push(data))
  client.on('libUpdate', (lib) => seen.libs.push(lib))
  client.on('fork', (fork) => {
    seen.forks.push(fork)
    seen.rows = seen.rows.filter(({ content }) => !isDropped(content, fork))
  })
  onTestFinished(() => client.disconnect())
  await client.connect()
  return seen
}

const isDropped = ({ block_num }, fork) => block_num >= fork.starting_block && block_num <= fork.ending_block

/**
 * A plain socket.io client that keeps every event in order. Like client 3.6, it knows a request only from a moment after
 * its ack, and acks batches if `onBatch` does.
 */
export function streamSocket(origin, { onBatch = (_ack) => {}, ...options } = {}) {
  const socket = io(origin, {
    path: '/stream',
    transports: ['websocket'],
    reconnection: false,
    forceNew: true,
    ...options,
  })
  const events = []
  const known = new Set()
  const idsOf = (message) => [...(message.targets ?? []), ...(message.reqUUID ? [message.reqUUID] : [])]
  for (const name of [
    'handshake',
    'lib_update',
    'fork_event',
    'error',
    'resend_requests',
    'disconnect',
    'connect_error',
  ])
    socket.on(name, (body) => events.push({ name, body }))
  socket.on('message', (body, ack) => {
    for (const id of idsOf(body)) if (known.has(id)) events.push({ name: 'message', body, id, rows: rowsIn(body) })
    if (ack) onBatch(ack)
  })
  onTestFinished(() => void socket.disconnect())

  const of = (wanted) => events.filter(({ name }) => name === wanted).map(({ body }) => body)
  async function request(kind, fields) {
    const ack = await socket.emitWithAck(`${kind}_stream_request`, fields)
    await Promise.resolve()
    known.add(ack.reqUUID)
    const messages = () => events.filter(({ id }) => id && id === ack.reqUUID).map(({ body }) => body)
    /** What is left of its rows after the first `count` events, with each fork applied. */
    const rows = (count = events.length) =>
      events.slice(0, count).reduce((held, { name, body, id, rows }) => {
        if (name === 'fork_event') return held.filter((row) => !isDropped(row, body))
        if (id && id === ack.reqUUID) held.push(...rows)
        return held
      }, [])
    async function replayed() {
      expect(ack).toMatchObject({ status: 'OK' })
      await expect.poll(() => messages().some(({ type }) => type === 'history_end'), AT_ONCE).toBe(true)
      return rows()
    }
    return { ack, messages, rows, replayed }
  }
  return {
    socket,
    events,
    of,
    actions: (fields) => request('action', fields),
    deltas: (fields) => request('delta', fields),
  }
}

const rowsIn = ({ messages, mode, message }) => messages ?? (mode === 'live' ? [JSON.parse(message)] : [])

export async function openSubscriptions(origin) {
  const metrics = await (await fetch(`${origin}/metrics`)).text()
  return Number(/^\w*graphql_subscriptions\S* (\d+)/m.exec(metrics)[1])
}
