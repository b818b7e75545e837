import { once } from 'node:events'
import { createClient } from 'graphql-ws'
import { expect, onTestFinished } from 'vitest'
import WebSocket from 'ws'

export async function post(origin, body, headers = {}) {
  const response = await fetch(`${origin}/v1/graphql`, { method: 'POST', body: JSON.stringify(body), headers })
  return response.json()
}

/** The data of a query that must succeed. */
export async function ask(origin, query, variables?) {
  const { data, errors } = await post(origin, { query, variables })
  expect(errors, query).toBeUndefined()
  return data
}

export const codeOf = (result) => result.errors?.[0].extensions.code

export function socketClient(origin, connectionParams?) {
  const client = createClient({
    url: `${origin.replace('http', 'ws')}/v1/graphql`,
    webSocketImpl: WebSocket,
    retryAttempts: 0,
    connectionParams,
  })
  onTestFinished(() => Promise.resolve(client.dispose()).catch(() => {}))
  return client
}

/** Collects a subscription's results as they come. */
export function watch(client, query, variables?) {
  const seen = { results: [], failure: undefined, last: () => seen.results.at(-1)?.data }
  const error = (failure) => Object.assign(seen, { failure })
  return Object.assign(seen, {
    stop: client.subscribe({ query, variables }, { next: (result) => seen.results.push(result), error, complete() {} }),
  })
}

/** A websocket with no client library, for tests of the protocols themselves. */
export async function rawSocket(origin, protocol = 'graphql-transport-ws', payload = {}) {
  const socket = new WebSocket(`${origin.replace('http', 'ws')}/v1/graphql`, protocol)
  const messages = []
  const closed = new Promise((resolve) => socket.once('close', resolve))
  socket.on('error', () => {}).on('message', (text) => messages.push(JSON.parse(text)))
  onTestFinished(() => socket.terminate())
  await once(socket, 'open')
  const send = (message) => socket.send(JSON.stringify(message))
  send({ type: 'connection_init', payload })
  const subscribe = (id, query) =>
    send({ id, type: protocol === 'graphql-ws' ? 'start' : 'subscribe', payload: { query } })
  return { socket, messages, closed, send, subscribe, of: (id) => messages.filter((message) => message.id === id) }
}
