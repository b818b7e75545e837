import type { IncomingMessage, ServerResponse } from 'node:http'

const USUAL_HEADERS = 'content-type, authorization, x-chaingraph-api-key, x-hasura-admin-secret'
const PREFLIGHT_SECONDS = 86_400

/** As in Hasura, a wildcard stands for exactly one label, and the scheme and the port must match. */
function isListed(allowed: string[], origin: string): boolean {
  const written = origin.toLowerCase()
  return ['*', written, written.replace(/:\/\/[\w-]+\./, '://*.')].some((one) => allowed.includes(one))
}

/** Lets a page of an allowed origin read the answer. Any other gets no such header, so its browser withholds it. */
export function setCorsHeaders(allowed: string[], request: IncomingMessage, response: ServerResponse): void {
  const { origin, 'access-control-request-headers': askedHeaders = USUAL_HEADERS } = request.headers
  if (!(origin ? isListed(allowed, origin) : allowed.includes('*'))) return
  response.setHeader('access-control-allow-origin', origin || '*')
  if (origin) response.setHeader('access-control-allow-credentials', 'true')
  if (request.method !== 'OPTIONS') return
  response
    .setHeader('access-control-allow-methods', 'GET, POST, OPTIONS')
    .setHeader('access-control-allow-headers', askedHeaders)
    .setHeader('access-control-max-age', PREFLIGHT_SECONDS)
}

/** Browsers apply no CORS to websockets, so the server must. Programs send no origin, and the console sends our own. */
export function mayOpenSocket(allowed: string[], { headers: { origin, host } }: IncomingMessage): boolean {
  return !origin || isListed(allowed, origin) || origin.replace(/^https?:\/\//, '') === host
}
