import type { IncomingMessage } from 'node:http'
import type { Duplex } from 'node:stream'
import { parse } from 'graphql'
import { CloseCode, GRAPHQL_TRANSPORT_WS_PROTOCOL, makeServer } from 'graphql-ws'
import { type WebSocket, WebSocketServer } from 'ws'
import { errorsOf, toRefusal } from '../../graphql/failures.js'
import { closeForStop, socketRules } from '../access/socket-rules.js'
import type { Api } from './api.js'
import { fromLegacy, KEEP_ALIVE, LEGACY_PROTOCOL, toLegacy } from './legacy-protocol.js'
import { Outbox } from './outbox.js'
import { Rejection, SocketOperation, type SocketState } from './socket-operation.js'
import type { Yoga } from './yoga.js'

interface Connection extends SocketState {
  socket: WebSocket
}

const KEEP_ALIVE_MS = 10_000
const MISSED_PINGS = 6
const TRY_AGAIN_LATER = 1013

/**
 * GraphQL over websockets. graphql-ws keeps the protocol: the handshake, ids, errors and completion.
 * Results go round it, since it would serialise each anew for every subscriber.
 */
export class GraphqlSockets {
  private readonly sockets: WebSocketServer
  private readonly protocol: ReturnType<typeof makeServer<undefined, Connection>>

  constructor(
    private readonly api: Api,
    yoga: Yoga,
  ) {
    this.sockets = new WebSocketServer({
      ...socketRules(api.settings),
      handleProtocols: (offered) =>
        [GRAPHQL_TRANSPORT_WS_PROTOCOL, LEGACY_PROTOCOL].find((name) => offered.has(name)) ?? false,
    })
    // graphql-ws is told that every operation is a subscription, since a client can end only those.
    const document = parse('subscription { anything }')
    this.protocol = makeServer<undefined, Connection>({
      connectionInitWaitTimeout: 10_000,
      onConnect: ({ extra, connectionParams }) => this.admit(extra, connectionParams ?? {}),
      onSubscribe: ({ extra }, id, payload) => ({
        schema: api.engine.served.schema,
        document,
        contextValue: {},
        rootValue: () => new SocketOperation(api, yoga, extra, id).start(payload),
      }),
      onError: (_context, _id, _payload, [error]) =>
        error?.originalError instanceof Rejection ? error.originalError.errors : undefined,
      subscribe: ({ rootValue }) => (rootValue as () => AsyncIterableIterator<never>)(),
    })
  }

  upgrade(request: IncomingMessage, transport: Duplex, head: Buffer): void {
    this.sockets.handleUpgrade(request, transport, head, (socket) => {
      const outbox = new Outbox(socket, transport, this.api.settings.SLOW_CLIENT_MS)
      this.serve({
        socket,
        request,
        outbox,
        isLegacy: socket.protocol !== GRAPHQL_TRANSPORT_WS_PROTOCOL,
        operations: 0,
      })
    })
  }

  close(): void {
    for (const socket of this.sockets.clients) closeForStop(socket)
  }

  private serve(connection: Connection): void {
    const { socket, outbox, isLegacy } = connection
    // A legacy client sends its first operation without waiting for the acknowledgement.
    let initialised: Promise<void> | undefined
    const closed = this.protocol.opened(
      {
        protocol: GRAPHQL_TRANSPORT_WS_PROTOCOL,
        send: (text) => {
          for (const message of isLegacy ? toLegacy(text) : [text]) outbox.sendText(message)
        },
        close: (code, reason) => socket.close(code, reason?.slice(0, 40)),
        onMessage: (handle) =>
          socket.on('message', async (data) => {
            try {
              const text = isLegacy ? fromLegacy(String(data)) : String(data)
              if (text === undefined) return socket.close(1000)
              // What began after the socket's close would never be ended.
              const begin = async (): Promise<void> => (socket.readyState === socket.OPEN ? handle(text) : undefined)
              const handled = initialised ? initialised.then(begin) : begin()
              initialised ??= handled
              await handled
            } catch {
              socket.close(CloseCode.BadRequest, 'Invalid message received')
            }
          }),
      },
      connection,
    )
    let missed = 0
    const keepAlive = setInterval(() => {
      if (++missed > MISSED_PINGS) return socket.terminate()
      socket.ping()
      if (isLegacy && connection.client) outbox.sendText(KEEP_ALIVE)
    }, KEEP_ALIVE_MS)
    socket
      .on('error', () => {})
      .on('pong', () => {
        missed = 0
      })
    socket.once('close', (code, reason) => {
      clearInterval(keepAlive)
      void closed(code, String(reason))
    })
  }

  private async admit(connection: Connection, payload: Record<string, unknown>): Promise<boolean> {
    const { socket, request, isLegacy } = connection
    const { access, log } = this.api
    try {
      const headers = typeof payload.headers === 'object' ? payload.headers : {}
      connection.client = await access.identify(request, { ...payload, ...headers })
      if (socket.readyState !== socket.OPEN) return false
      socket.once(
        'close',
        access.whenRevoked(connection.client, () => socket.close(CloseCode.Forbidden, 'the key was revoked')),
      )
      return true
    } catch (error) {
      const refusal = toRefusal(error, log)
      if (isLegacy) socket.send(JSON.stringify({ type: 'connection_error', payload: errorsOf(refusal)[0] }))
      // graphql-ws would say Forbidden, and a client with a good key would give up.
      if (refusal.code !== 'access-denied') socket.close(TRY_AGAIN_LATER, refusal.code)
      return false
    }
  }
}
