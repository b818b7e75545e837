/** The sub-protocol of subscriptions-transport-ws, which older tools speak. It has the name of the newer library. */
export const LEGACY_PROTOCOL = 'graphql-ws'

const RENAMED = new Map([
  ['start', 'subscribe'],
  ['stop', 'complete'],
])

/** Turns a client's message into the newer protocol's. Undefined: it closes the connection. */
export function fromLegacy(text: string): string | undefined {
  const { type, id, payload } = JSON.parse(text)
  if (type === 'connection_terminate') return undefined
  return JSON.stringify({
    type: RENAMED.get(type) ?? type,
    id: id === undefined ? id : String(id),
    payload: payload ?? undefined,
  })
}

export function toLegacy(text: string): string[] {
  const { type, id, payload } = JSON.parse(text)
  if (type === 'connection_ack') return [text, KEEP_ALIVE]
  return [type === 'error' ? JSON.stringify({ type, id, payload: { ...payload[0], errors: payload } }) : text]
}

export const KEEP_ALIVE = '{"type":"ka"}'
