import type { IncomingMessage, ServerResponse } from 'node:http'
import { answerOf } from '../hyperion/api/answer.js'
import { Context, type Services } from '../hyperion/api/context.js'
import { errorBody, failureOf } from '../hyperion/api/errors.js'
import { openApi } from '../hyperion/api/openapi.js'
import { sentInBody } from '../hyperion/api/request.js'
import { HEALTH } from '../hyperion/health.js'
import { ROUTES } from '../hyperion/routes.js'
import { Refusal } from '../runtime/refusal.js'
import type { Api } from './graphql/api.js'
import { readBody, send, whileConnected } from './http.js'

const BY_PATH = new Map(ROUTES.map((route) => [route.path, route]))
const DESCRIPTION = JSON.stringify(openApi([...ROUTES, HEALTH]))

export const isHyperionPath = (path: string): boolean =>
  /^\/(v2\/(history|state|stats|docs)|v1\/(history|trace_api))(\/|$)/.test(path)

/** Hyperion's routes, under the same keys and limits as GraphQL. */
export async function serveHyperion(
  api: Api & Services,
  request: IncomingMessage,
  response: ServerResponse,
  path: string,
  query: URLSearchParams,
): Promise<void> {
  // Like the page that shows it, it holds no data.
  if (path === '/v2/docs/json') return send(response, 200, DESCRIPTION)
  const { access, settings, log } = api
  const signal = whileConnected(response)
  try {
    const client = await access.identify(request)
    access.charge(client)
    const route = BY_PATH.get(path)
    if (!route) throw new Refusal('not-found', 'there is no such route: /v2/docs lists them')
    const allowed = route.methods.flatMap((method) => (method === 'GET' ? [method, 'HEAD'] : method))
    if (!allowed.includes(request.method ?? '')) {
      response.setHeader('allow', [...allowed, 'OPTIONS'].join(', '))
      throw new Refusal('method-not-allowed', `${path} takes ${route.methods.join(' or ')}, not ${request.method}`)
    }
    const body = request.method === 'POST' ? await readBody(request, settings.MAX_BODY_BYTES) : ''
    const sent = [...query, ...sentInBody(body.toString())]
    send(response, 200, JSON.stringify(await answerOf(route, sent, new Context(api, client.id, signal))))
  } catch (error) {
    if (signal.aborted) return
    const failure = failureOf(error, log)
    if (failure.status === 429) response.setHeader('retry-after', 1)
    send(response, failure.status, JSON.stringify(errorBody(path, failure)))
  }
}
