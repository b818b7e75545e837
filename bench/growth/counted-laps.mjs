// The replay gives each lap new global sequences, but repeats its recv_sequences. On a chain they only rise, and the
// planner relies on that. So the indexer reads the laps through this relay, which counts them on.
import { once } from 'node:events'
import { WebSocket, WebSocketServer } from 'ws'
import { here } from '../rig.mjs'

const { Cursor, readRecording, traceOffsets } = await import(here('../../shared/tools/recording.mjs'))

const BLOCKS_RESULT = 1
/** Where a receipt has these, from its global sequence. */
const [RECEIVER, RECV_SEQUENCE] = [-40, 8]

/** Returns the URL of the relay. */
export async function relayCountedLaps(shipUrl, folder) {
  const { frames, busy_from: lapStart } = readRecording(folder)
  const lap = frames.filter(({ num }) => num >= lapStart)
  const receivedInALap = new Map()
  for (const { traces } of lap)
    for (const at of traceOffsets(traces).sequences) {
      const receiver = traces.readBigUInt64LE(at + RECEIVER)
      receivedInALap.set(receiver, (receivedInALap.get(receiver) ?? 0) + 1)
    }

  function countOn(message) {
    const cursor = new Cursor(message, 1)
    const [position, blob] = [() => cursor.position(), () => cursor.blob()]
    const [, , block] = [position(), position(), cursor.optional(position), cursor.optional(position)]
    const [, traces] = [cursor.optional(blob), cursor.optional(blob)]
    const lapsBefore = traces ? Math.floor((block.num - lapStart) / lap.length) : 0
    if (lapsBefore < 1) return
    for (const at of traceOffsets(traces).sequences) {
      const before = BigInt(lapsBefore * receivedInALap.get(traces.readBigUInt64LE(at + RECEIVER)))
      traces.writeBigUInt64LE(traces.readBigUInt64LE(at + RECV_SEQUENCE) + before, at + RECV_SEQUENCE)
    }
  }

  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 }).on('connection', (client) => {
    const node = new WebSocket(shipUrl).on('message', (message, binary) => {
      if (binary && message[0] === BLOCKS_RESULT) countOn(message)
      client.send(message, { binary })
    })
    client.on('message', (message) => node.send(message))
    for (const event of ['close', 'error']) {
      client.on(event, () => node.terminate())
      node.on(event, () => client.terminate())
    }
  })
  await once(server, 'listening')
  return `ws://127.0.0.1:${server.address().port}`
}
