import type { IncomingMessage, ServerResponse } from 'node:http'
import { promisify } from 'node:util'
import { constants, gzip } from 'node:zlib'

/** As in Hasura. A shorter answer fits one packet as it is. */
const SHORTEST_COMPRESSED = 700

/** The weight that Accept-Encoding gives a coding (RFC 9110, section 12.5.3). Undefined if it gives none. */
function weightOf({ headers }: IncomingMessage, ...names: string[]): number | undefined {
  const weights = new Map(
    (headers['accept-encoding'] ?? '').split(',').map((entry) => {
      const [name, ...parameters] = entry.split(';').map((part) => part.trim().toLowerCase())
      return [name, Number(parameters.find((one) => one.startsWith('q='))?.slice(2) ?? 1)]
    }),
  )
  return [...names, '*'].map((name) => weights.get(name)).find((weight) => weight !== undefined)
}

export function acceptsGzip(request: IncomingMessage): boolean {
  if (!request.headers['accept-encoding']) return false
  const weight = weightOf(request, 'gzip', 'x-gzip') ?? 0
  return weight > 0 && weight >= (weightOf(request, 'identity') ?? 0)
}

/** The body as its client wants it. It sets the header that says so, and compresses in Node's thread pool. */
export async function encodeBody(response: ServerResponse, body: Buffer): Promise<Buffer> {
  if (response.hasHeader('content-encoding') || !acceptsGzip(response.req)) return body
  if (body.length < SHORTEST_COMPRESSED && weightOf(response.req, 'identity') !== 0) return body
  const compressed = await promisify(gzip)(body, { level: constants.Z_BEST_SPEED })
  response.setHeader('content-encoding', 'gzip')
  return compressed
}
