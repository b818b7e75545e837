import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import { Server, type Socket } from 'socket.io'
import { type ServerOptions, WebSocketServer } from 'ws'
import { toRefusal } from '../../graphql/failures.js'
import type { Reply } from '../../hyperion/stream/session.js'
import type { Stream } from '../../hyperion/stream/stream.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Client } from '../access/api-keys.js'
import { closeForStop, socketRules } from '../access/socket-rules.js'
import type { Api } from '../graphql/api.js'
import { send } from '../http.js'
import { type Connection, Line } from './line.js'

const KEY = 'x-chaingraph-api-key'

export const isStreamPath = (url = ''): boolean => /^\/+stream\/?(\?|$)/.test(url)

/** socket.io's own client begins by polling, unless it is told not to. */
export function refuseWithoutWebsocket(response: ServerResponse): void {
  const message = "the stream takes only websockets: give socket.io the option transports: ['websocket']"
  send(response, 400, JSON.stringify({ statusCode: 400, error: 'Bad Request', message }))
}

/** Hyperion's stream over socket.io, under the rules of GraphQL's websockets. */
export class StreamSockets {
  private readonly io: Server
  private readonly lines = new Map<Connection, Line>()
  private readonly greeted = new WeakSet<Connection>()
  private readonly clients = new WeakMap<Socket, Client>()

  constructor(
    private readonly api: Api,
    private readonly stream: Stream,
  ) {
    const { MAX_BODY_BYTES, SLOW_CLIENT_MS } = api.settings
    // socket.io would take over the listeners of a real server. This one never listens: `upgrade` hands it the sockets.
    this.io = new Server(createServer(), {
      transports: ['websocket'],
      wsEngine: class extends WebSocketServer {
        constructor(options: ServerOptions) {
          super({ ...options, ...socketRules(api.settings) })
        }
      },
      serveClient: false,
      maxHttpBufferSize: MAX_BODY_BYTES,
      connectTimeout: 10_000,
      pingTimeout: 60_000,
    })
    this.io.engine.on('connection', (connection: Connection) => {
      this.lines.set(connection, new Line(connection, SLOW_CLIENT_MS))
      connection.once('close', () => this.lines.delete(connection))
    })
    this.io.use((socket, next) => void this.admit(socket).then(next))
    this.io.on('connection', (socket) => this.serve(socket))
  }

  upgrade(request: IncomingMessage, transport: Duplex, head: Buffer): void {
    this.io.engine.handleUpgrade(request, transport, head)
  }

  /** Only the transport is closed, so that clients connect again by themselves. */
  close(): void {
    for (const [connection, { websocket }] of this.lines) {
      closeForStop(websocket)
      connection.close(true)
    }
  }

  /** Returns the error that the client is to get, if any. */
  private async admit(socket: Socket): Promise<Error | undefined> {
    const { conn, request, handshake } = socket
    // Each further socket on the connection would have limits of its own.
    if (this.greeted.has(conn)) conn.close()
    this.greeted.add(conn)
    try {
      // Hyperion's clients can send no header, but they keep the query of their endpoint.
      const inUrl = handshake.query[KEY] ? { [KEY]: handshake.query[KEY] } : {}
      const { headers, ...auth } = handshake.auth
      const given = { ...inUrl, ...auth, ...(typeof headers === 'object' && headers) }
      this.clients.set(socket, await this.api.access.identify(request, given))
      return undefined
    } catch (error) {
      const { code, message } = toRefusal(error, this.api.log)
      // After an error a client gives up, although its key may be good.
      if (code !== 'access-denied') conn.close()
      return Object.assign(new Error(message), { data: { code } })
    }
  }

  private serve(socket: Socket): void {
    const { access, settings, subscriptions } = this.api
    const [client, line] = [this.clients.get(socket) as Client, this.lines.get(socket.conn) as Line]
    const outlet = {
      get isBehind() {
        return line.isBehind
      },
      drained: () => line.drained(),
      roundTrip: () => line.roundTrip(),
      emit: (event: string, payload: unknown, onAck?: () => void) =>
        socket.emit(event, payload, ...(onAck ? [onAck] : [])),
      disconnect: () => socket.disconnect(true),
    }
    const session = this.stream.open(outlet, {
      id: client.id,
      mostRequests: client.key?.max_subscriptions ?? settings.MAX_SUBSCRIPTIONS,
      charge: () => access.charge(client),
      subscriptions,
    })
    socket.onAny((event: unknown, ...rest: unknown[]) => {
      const ack = typeof rest.at(-1) === 'function' ? (rest.pop() as Reply) : undefined
      if (socket.connected) session.receive(String(event), rest[0], ack)
    })
    // A packet that cannot be parsed closes the connection, and is also an event that must have a listener.
    socket.on('error', () => {})
    socket.once('disconnect', () => {
      session.close()
      // Its last packets are still to be queued.
      setImmediate(() => socket.conn.close())
    })
    const revoke = (): void => session.refuse(new Refusal('access-denied', 'the key was revoked'))
    session.onClose(access.whenRevoked(client, revoke))
  }
}
