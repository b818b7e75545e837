import { onTestFinished } from 'vitest'
import { followEvents } from '../../src/client/node.js'

/** Follows the feed until the test ends, and collects what it hears. `ended` gives the error that was thrown, if any. */
export function collect(options, handle = (_) => {}) {
  const stopping = new AbortController()
  const seen = { events: [], errors: [], connects: 0, stop: () => stopping.abort() }
  const run = async () => {
    const hooks = { onError: (error) => seen.errors.push(error), onConnect: () => seen.connects++ }
    for await (const event of followEvents({ signal: stopping.signal, ...hooks, ...options })) {
      seen.events.push(event)
      await handle(event)
    }
  }
  const ended = run().catch((error) => error)
  onTestFinished(seen.stop)
  return Object.assign(seen, { ended })
}

export function memoryStore(cursor?) {
  const store = { cursor, load: () => store.cursor, save: (next) => Object.assign(store, { cursor: next }) }
  return store
}
