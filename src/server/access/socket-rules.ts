import type { ServerOptions, WebSocket } from 'ws'
import { errorJson } from '../../graphql/failures.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Settings } from '../../settings/settings.js'
import { mayOpenSocket } from './cors.js'

const GOING_AWAY = 1001

/** What holds for every websocket, whatever it speaks. */
export const socketRules = (settings: Settings): ServerOptions => ({
  noServer: true,
  perMessageDeflate: false,
  // A message a turn: a flood leaves room for others, and an id is free again before the next message uses it.
  allowSynchronousEvents: false,
  maxPayload: settings.MAX_BODY_BYTES,
  verifyClient: ({ req }, decide) => {
    if (mayOpenSocket(settings.HASURA_GRAPHQL_CORS_DOMAIN, req)) return decide(true)
    const refusal = new Refusal('access-denied', 'this origin is not in HASURA_GRAPHQL_CORS_DOMAIN')
    decide(false, 403, errorJson(refusal), { 'Content-Type': 'application/json' })
  },
})

export const closeForStop = (socket: WebSocket): void => socket.close(GOING_AWAY, 'the server is stopping')
