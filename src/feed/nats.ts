import { type JetStreamClient, jetstreamManager } from '@nats-io/jetstream'
import { connect, type NatsConnection } from '@nats-io/transport-node'
import { messageOf } from '../runtime/errors.js'
import { publicUrl } from '../runtime/redact.js'
import type { Payload } from '../store/relations.js'
import type { Consumer } from './consumer.js'
import { rowJson } from './whole-blocks.js'

interface Message {
  subject: string
  id: string
  body: string
}

const STREAM = 'shipgraph'
const DUPLICATE_WINDOW_NS = 3600e9
/** A busy chain has more rows in a second than a network has round trips. One connection keeps them in order. */
const IN_FLIGHT = 100
const HEADER_ROOM = 1024
const UNBOUNDED = ['data', 'raw', 'console', 'return_value', 'primary_key']

const token = (name: string): string => name.replaceAll('.', '_') || '_'

/** Publishes the feed to JetStream, and begins no block before all of the last is acknowledged. */
export function natsConsumer(url: string, chain: string): Consumer {
  let open: { connection: NatsConnection; stream: JetStreamClient } | undefined
  const close = async (): Promise<void> => {
    await open?.connection.close()
    open = undefined
  }
  return {
    name: 'nats',
    hasOutsideEffects: true,
    close,
    async setup() {
      await close()
      open = await openStream(url, chain).catch((error) => {
        throw new Error(`${publicUrl(url)}: ${messageOf(error)}`)
      })
    },
    async take({ type, content, cursor, ...position }, _, serial) {
      const { connection, stream } = open as NonNullable<typeof open>
      const largest = (connection.info?.max_payload ?? 2 ** 20) - HEADER_ROOM
      const json = (row: Payload): string => {
        const whole = rowJson(row, position)
        return Buffer.byteLength(whole) <= largest ? whole : withoutData(row, position)
      }
      const messages: Message[] = [
        ...(type === 'undo' ? [{ subject: 'undo', id: 'undo', body: JSON.stringify({ chain, ...position }) }] : []),
        ...(content?.actions ?? []).map((row) => ({
          subject: `action.${token(row.contract)}.${token(row.action)}`,
          id: row.global_sequence,
          body: json(row),
        })),
        ...(content?.table_deltas ?? []).map((row) => ({
          subject: `delta.${token(row.contract)}.${token(row.table)}`,
          id: [row.contract, row.table, row.scope, row.row_key].join('/'),
          body: json(row),
        })),
      ]
      // The serial tells a retry, which is a duplicate, from a block that was dropped and has come back, which is none.
      const publish = ({ subject, id, body }: Message): Promise<unknown> =>
        stream.publish(`${chain}.${subject}`, body, { msgID: `${serial}:${cursor}:${id}` })
      for (let sent = 0; sent < messages.length; sent += IN_FLIGHT) {
        const outcomes = await Promise.allSettled(messages.slice(sent, sent + IN_FLIGHT).map(publish))
        for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
      }
    },
  }
}

/** What is too large for the server is announced without the columns that a contract fills, which stay in Postgres. */
function withoutData(row: Payload, position: object): string {
  const kept = Object.entries(row).map(([column, value]) => [column, UNBOUNDED.includes(column) ? null : value])
  return JSON.stringify({ ...position, ...Object.fromEntries(kept), too_large: true })
}

async function openStream(
  url: string,
  chain: string,
): Promise<{ connection: NatsConnection; stream: JetStreamClient }> {
  const { host, protocol, username, password } = new URL(url)
  const [user, pass] = [decodeURIComponent(username), decodeURIComponent(password)]
  const credentials = pass ? { user, pass } : user ? { token: user } : {}
  const connection = await connect({
    servers: host,
    reconnect: false,
    ...credentials,
    ...(protocol === 'tls:' && { tls: {} }),
  })
  try {
    const manager = await jetstreamManager(connection)
    const ours = [`${chain}.action.>`, `${chain}.delta.>`, `${chain}.undo`]
    const existing = await manager.streams.info(STREAM).catch(() => undefined)
    const isCaught = await manager.streams.find(`${chain}.undo`).catch(() => undefined)
    if (!existing) await manager.streams.add({ name: STREAM, subjects: ours, duplicate_window: DUPLICATE_WINDOW_NS })
    else if (!isCaught) await manager.streams.update(STREAM, { subjects: [...existing.config.subjects, ...ours] })
    return { connection, stream: manager.jetstream() }
  } catch (error) {
    await connection.close()
    throw error
  }
}
