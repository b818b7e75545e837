import { once } from 'node:events'
import type { ServerResponse } from 'node:http'
import { setImmediate } from 'node:timers/promises'
import { type GraphQLParams, getSSEProcessor, isAsyncIterable, type Plugin, processRegularResult } from 'graphql-yoga'
import { acceptsGzip, encodeBody } from '../compression.js'
import type { Api } from './api.js'
import type { OperationContext } from './engine-plugin.js'
import { checkParams, readParams } from './params.js'
import { masked, type Result, withMaskedErrors } from './results.js'

export interface HttpContext extends OperationContext {
  /** The parsed body or query string. An array is a batch. */
  body: unknown
  res: ServerResponse
}

/** Runs before any other plugin: applies the rate limit, and gives them parameters in the usual form. */
export function useHasuraRequests({ access }: Api): Plugin<object, HttpContext> {
  const processEvents = getSSEProcessor()
  const lastOfBatch = new WeakMap<Request, Promise<void>>()
  return {
    // Yoga's parsers go by the Content-Type, which Hasura ignores. ChainGraph's SDK posts JSON as text/plain.
    onRequestParse: ({ serverContext, setRequestParser }) =>
      setRequestParser(() => (serverContext.body ?? {}) as GraphQLParams),
    onParams({ request, params, context, setParams }) {
      const admit = (): void => {
        access.charge(context.client)
        setParams(readParams(params))
      }
      if (!Array.isArray(context.body)) return admit()
      // A batch's requests are compiled one in a turn of the event loop, with other clients served between them.
      const turn = Promise.resolve(lastOfBatch.get(request)).then(() => setImmediate())
      lastOfBatch.set(request, turn)
      return turn.then(admit)
    },
    // Hasura answers JSON whatever is asked for. Only a client that takes nothing else gets a query's result as events.
    onResultProcess({ request, result, serverContext: { canStream }, setResultProcessor }) {
      const asEvents = canStream && (isAsyncIterable(result) || !request.headers.get('accept')?.includes('json'))
      if (asEvents) setResultProcessor(processEvents, 'text/event-stream')
      else setResultProcessor(processRegularResult, 'application/json')
    },
  }
}

/** Runs after any other plugin: checks the parameters that they leave, and masks, paces and compresses the answer. */
export function useHasuraResponses(api: Api): Plugin<object, HttpContext> {
  const mask = (result: Result): Result => withMaskedErrors(result, api.log)
  return {
    onParams: ({ params }) => checkParams(params),
    onResultProcess({ result, serverContext, setResult }) {
      if (Symbol.asyncIterator in result) setResult(events(api, result, serverContext))
      else setResult(Array.isArray(result) ? result.map(mask) : mask(result))
    },
    async onResponse({ response, serverContext, setResponse, fetchAPI }) {
      // A compressor would hold events back.
      if (!response.headers.get('content-type')?.includes('json') || !acceptsGzip(serverContext.res.req)) return
      const body = await encodeBody(serverContext.res, Buffer.from(await response.arrayBuffer()))
      const { status, headers } = response
      headers.set('content-length', String(body.length))
      setResponse(new fetchAPI.Response(body as Uint8Array<ArrayBuffer>, { status, headers }))
    },
  }
}

/** Server-sent events, no faster than the client reads. One that reads nothing, or loses its key, is cut off. */
async function* events(
  { access, settings, subscriptions, log }: Api,
  results: AsyncIterable<Result>,
  { client, signal, res }: HttpContext,
): AsyncGenerator<Result> {
  const unwatch = access.whenRevoked(client, () => res.destroy())
  subscriptions.inc()
  try {
    for await (const result of results) {
      const slow = setTimeout(() => res.destroy(), settings.SLOW_CLIENT_MS)
      try {
        yield withMaskedErrors(result, log)
        if (res.writableNeedDrain) await once(res, 'drain', { signal })
      } finally {
        clearTimeout(slow)
      }
    }
  } catch (error) {
    if (!signal.aborted) yield { errors: [masked(error, log)] }
  } finally {
    subscriptions.dec()
    unwatch()
  }
}
