import type { IncomingMessage, ServerResponse } from 'node:http'
import { Refusal } from '../../runtime/refusal.js'
import { readBody, whileConnected } from '../http.js'
import type { Api } from './api.js'
import { parseJson } from './params.js'
import type { Yoga } from './yoga.js'

/** GraphQL over HTTP: POST, GET, batches and server-sent events. The key and the size are checked before Yoga runs. */
export async function serveGraphql(
  { settings, access }: Api,
  yoga: Yoga,
  request: IncomingMessage,
  response: ServerResponse,
  { searchParams }: URL,
): Promise<void> {
  const signal = whileConnected(response)
  const client = await access.identify(request)
  const body =
    request.method === 'GET'
      ? Object.fromEntries(searchParams)
      : parseJson((await readBody(request, settings.MAX_BODY_BYTES)).toString())
  if (Array.isArray(body) && body.length > settings.MAX_BATCH_LENGTH) {
    throw new Refusal(
      'batch-limit-exceeded',
      `a batch may hold ${settings.MAX_BATCH_LENGTH} requests (MAX_BATCH_LENGTH)`,
    )
  }
  const canStream = !Array.isArray(body) && /text\/event-stream/.test(request.headers.accept ?? '')
  await yoga.handle(request, response, { body, client, signal, canStream, res: response })
}
