import { once } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { setImmediate } from 'node:timers/promises'
import { createYoga, type GraphQLParams, type Plugin } from 'graphql-yoga'
import type { Operation } from '../../graphql/engine.js'
import { errorJson, toRefusal } from '../../graphql/failures.js'
import { Refusal } from '../../runtime/refusal.js'
import { Wakeup } from '../../runtime/waiting.js'
import type { Client } from '../access/api-keys.js'
import { encodeBody } from '../compression.js'
import { readBody, whileConnected } from '../http.js'
import { type Api, parseJson, prepare } from './api.js'

/** What is known of a request before Yoga takes it. */
interface Exchange {
  sent: unknown
  client: Client
  signal: AbortSignal
  streams: boolean
  response: ServerResponse
  /** A batch's requests are compiled one in a turn of the event loop, with other clients served between them. */
  turn?: Promise<void>
}

/** Yoga writes a result through this, so the JSON that Postgres built is never parsed. */
const verbatim = (json: string): object => ({ stringify: () => json })

/**
 * GraphQL over HTTP: POST, GET, batches and server-sent events. Yoga speaks these, and the engine gives the results.
 */
export function createGraphqlHandler(
  api: Api,
): (request: IncomingMessage, response: ServerResponse, url: URL) => Promise<void> {
  const { settings, access, log } = api
  const failure = (error: unknown): object => verbatim(errorJson(toRefusal(error, log)))
  const plugin: Plugin<object, { exchange: Exchange }> = {
    onRequestParse({ serverContext: { exchange }, setRequestParser }) {
      // Yoga's own checks answer in another form than Hasura's, so it is handed a blank, with the request inside.
      const wrap = (sent: unknown): GraphQLParams => ({ query: '', extensions: { sent, exchange } })
      setRequestParser(() => (Array.isArray(exchange.sent) ? exchange.sent.map(wrap) : wrap(exchange.sent)))
    },
    async onParams({ params, setResult }) {
      const { sent, exchange } = params.extensions as { sent: unknown; exchange: Exchange }
      if (Array.isArray(exchange.sent)) {
        exchange.turn = Promise.resolve(exchange.turn).then(() => setImmediate())
        await exchange.turn
      }
      try {
        const operation = prepare(api, exchange.client, sent)
        if (operation.kind === 'query') setResult(verbatim(await operation.run(exchange.signal)))
        else if (exchange.streams) setResult(events(operation, exchange))
        else
          throw new Refusal(
            'validation-failed',
            'a subscription needs a websocket, or a request of its own with Accept: text/event-stream',
          )
      } catch (error) {
        setResult(failure(error))
      }
    },
    async onResponse({ response, serverContext: { exchange }, setResponse, fetchAPI }) {
      const type = response.headers.get('content-type') ?? ''
      // A compressor would hold events back.
      if (!type.includes('json')) return
      const body = await encodeBody(exchange.response, Buffer.from(await response.arrayBuffer()))
      const headers = { 'content-type': type, 'content-length': String(body.length) }
      setResponse(new fetchAPI.Response(body as Uint8Array<ArrayBuffer>, { status: response.status, headers }))
    },
  }
  const yoga = createYoga<{ exchange: Exchange }>({
    graphqlEndpoint: '*',
    plugins: [plugin],
    schema: () => api.engine.schema,
    batching: { limit: settings.MAX_BATCH_LENGTH },
    cors: false,
    graphiql: false,
    landingPage: false,
    logging: false,
  })

  async function* events(
    operation: Exclude<Operation, { kind: 'query' }>,
    { client, signal, response }: Exchange,
  ): AsyncGenerator<object> {
    const unwatch = access.whenRevoked(client, () => response.destroy())
    api.subscriptions.inc()
    try {
      for await (const json of operation.kind === 'ordered'
        ? operation.read(signal)
        : latestResults(operation, signal)) {
        const slow = setTimeout(() => response.destroy(), settings.SLOW_CLIENT_MS)
        try {
          yield verbatim(json)
          if (response.writableNeedDrain) await once(response, 'drain', { signal })
        } finally {
          clearTimeout(slow)
        }
      }
    } catch (error) {
      if (!signal.aborted) yield failure(error)
    } finally {
      api.subscriptions.dec()
      unwatch()
    }
  }

  return async (request, response, { searchParams }) => {
    const signal = whileConnected(response)
    const client = await access.identify(request)
    const sent =
      request.method === 'GET'
        ? Object.fromEntries(searchParams)
        : parseJson((await readBody(request, settings.MAX_BODY_BYTES)).toString())
    if (Array.isArray(sent) && sent.length > settings.MAX_BATCH_LENGTH) {
      throw new Refusal(
        'batch-limit-exceeded',
        `a batch may hold ${settings.MAX_BATCH_LENGTH} requests (MAX_BATCH_LENGTH)`,
      )
    }
    const streams = !Array.isArray(sent) && /text\/event-stream/.test(request.headers.accept ?? '')
    // Hasura answers JSON whatever is asked for. Only a client that takes nothing else gets a query's result as events.
    request.headers.accept = !streams
      ? 'application/json'
      : /json/.test(request.headers.accept ?? '')
        ? 'application/json, text/event-stream'
        : 'text/event-stream'
    await yoga.handle(request, response, { exchange: { sent, client, signal, streams, response } })
  }
}

/** Results that come while the client is busy replace each other. */
async function* latestResults(operation: Operation & { kind: 'live' }, signal: AbortSignal): AsyncGenerator<string> {
  const wakeup = new Wakeup()
  const results: { latest?: Buffer; given?: Buffer } = {}
  const unwatch = operation.watch((result) => {
    results.latest = result
    wakeup.notify()
  })
  try {
    for (await wakeup.wait(undefined, signal); !signal.aborted; await wakeup.wait(undefined, signal)) {
      const { latest, given } = results
      if (!latest || given?.equals(latest)) continue
      results.given = latest
      yield latest.toString()
    }
  } finally {
    unwatch()
  }
}
