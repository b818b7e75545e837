// One websocket carries all live queries. When it breaks, it connects again, and each query sends its whole result.
import { createClient as createSocket } from 'graphql-ws'
import { useSyncExternalStore } from 'react'
import { Client, fetchExchange, subscriptionExchange } from 'urql'
import { GRAPHQL_URL } from '../config'

const RETRY_MS = 1000
const PATIENCE_MS = 10_000

let connection: 'connecting' | 'live' | 'offline' = 'connecting'
const listeners = new Set<() => void>()
let awaitedPong: number | undefined

function report(state: typeof connection): void {
  connection = state
  for (const listener of listeners) listener()
}

const socket = createSocket({
  url: GRAPHQL_URL.replace(/^http/, 'ws'),
  // The socket stays open while React swaps one subscription for another.
  lazyCloseTimeout: PATIENCE_MS,
  retryAttempts: Number.POSITIVE_INFINITY,
  shouldRetry: () => true,
  retryWait: () => new Promise((resolve) => setTimeout(resolve, RETRY_MS * (1 + Math.random()))),
  // A network that has gone silent closes nothing, so a ping with no answer ends the connection.
  keepAlive: PATIENCE_MS,
  on: {
    ping(received) {
      if (!received) awaitedPong = setTimeout(() => socket.terminate(), PATIENCE_MS)
    },
    pong: () => clearTimeout(awaitedPong),
    connected: () => report('live'),
    closed() {
      clearTimeout(awaitedPong)
      report('offline')
    },
  },
})

export const client = new Client({
  url: GRAPHQL_URL,
  exchanges: [
    fetchExchange,
    subscriptionExchange({
      forwardSubscription: (request) => ({
        subscribe: (sink) => ({ unsubscribe: socket.subscribe({ ...request, query: request.query ?? '' }, sink) }),
      }),
    }),
  ],
})

function listen(listener: () => void): () => void {
  listeners.add(listener)
  return () => listeners.delete(listener)
}

export const useConnection = () => useSyncExternalStore(listen, () => connection)
