import { once } from 'node:events'
import { get } from 'node:http'
import { createInterface } from 'node:readline'
import { expect, onTestFinished, vi } from 'vitest'
import { ask, rawSocket, socketClient, watch } from '../support/clients.js'
import { AT_ONCE } from '../support/waiting.js'

export const TRANSPORTS = ['graphql-transport-ws', 'graphql-ws', 'server-sent events']

/** Subscribes with no client library. The function that it returns gives each message's data or code, and 'ended'. */
export async function subscribeOver(transport, origin, query) {
  const brief = (payload) => payload?.data ?? payload?.errors?.[0].extensions.code ?? 'ended'
  if (transport !== 'server-sent events') {
    const { subscribe, of } = await rawSocket(origin, transport)
    subscribe('1', query)
    return () => of('1').map(({ payload }) => brief(payload))
  }
  const request = get(`${origin}/v1/graphql?${new URLSearchParams({ query })}`, {
    headers: { accept: 'text/event-stream', 'accept-encoding': 'gzip' },
  })
  onTestFinished(() => void request.destroy())
  const [input] = await once(
    request.on('error', () => {}),
    'response',
  )
  const seen = []
  createInterface({ input })
    .on('error', () => {})
    .on('line', (line) => line.startsWith('data:') && seen.push(brief(JSON.parse(line.slice(5).trim() || 'null'))))
  return () => seen
}

/** Subscribes to root fields. `agree` waits until each has the result of a fresh query. */
export function watchAll(origin, fields) {
  const client = socketClient(origin)
  const watched = fields.map((field) => watch(client, `subscription { it: ${field} }`))
  const compare = async () => {
    const fresh = await ask(origin, `{ ${fields.map((field, index) => `f${index}: ${field}`)} }`)
    expect(watched.map(({ last }, index) => [fields[index], last()?.it])).toEqual(
      fields.map((field, index) => [field, fresh[`f${index}`]]),
    )
  }
  return { watched, agree: () => vi.waitFor(compare, AT_ONCE) }
}
