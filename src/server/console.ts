import { createHash } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { promisify } from 'node:util'
import { gzip } from 'node:zlib'
import { errorJson, toRefusal } from '../graphql/failures.js'
import type { ReadPool } from '../postgres/read-pool.js'
import { Refusal } from '../runtime/refusal.js'
import { readConsoleDetails } from '../store/status/console-details.js'
import { acceptsGzip } from './compression.js'
import type { Api } from './graphql/api.js'
import { send } from './http.js'
import { lacksShards } from './operations/cluster.js'
import { shownDiagnosis } from './operations/hidden-internals.js'
import type { Prober } from './operations/prober.js'

interface Sources {
  api: Api
  pool: ReadPool
  prober: Prober
}

const FOLDER = new URL('../../console/', import.meta.url)
const FILES = new Map([
  ['/console', ['index.html', 'text/html']],
  ['/console/console.css', ['console.css', 'text/css']],
  ['/console/icon.svg', ['icon.svg', 'image/svg+xml']],
  ['/v2/docs', ['routes.html', 'text/html']],
  ['/v2/docs/icon.svg', ['icon.svg', 'image/svg+xml']],
  ['/v2/docs/console.css', ['console.css', 'text/css']],
  ['/v2/docs/routes.css', ['routes.css', 'text/css']],
  ['/v2/docs/routes.js', ['routes.js', 'text/javascript']],
  ...['console.js', 'examples.js', 'status.js'].map((file): [string, string[]] => [
    `/console/${file}`,
    [file, 'text/javascript'],
  ]),
])
const POLICY = "default-src 'self'; frame-ancestors 'self'"
const GRAPHIQL_POLICY =
  "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'; connect-src 'self' data: blob:; frame-ancestors 'self'"
const DETAILS_TIMEOUT_MS = 3000

export const isPage = (path: string): boolean => FILES.has(path)

let graphiql: Promise<{ plain: Buffer; zipped: Buffer; etag: string }> | undefined

/** The pages, which hold no data, and the console's status. False if the path is none of these. */
export async function serveConsole(
  sources: Sources,
  request: IncomingMessage,
  response: ServerResponse,
  path: string,
): Promise<boolean> {
  const [file, type] = FILES.get(path) ?? []
  if (file) {
    response.setHeader('content-security-policy', POLICY)
    send(response, 200, await readFile(new URL(file, FOLDER)), `${type}; charset=utf-8`)
  } else if (path === '/console/graphiql') {
    await serveGraphiql(request, response)
  } else if (path === '/console/status') {
    await serveStatus(sources, request, response)
  } else {
    return false
  }
  return true
}

/** The page is 9 MB with all that it needs, so it is made once, and a browser keeps it. */
async function serveGraphiql(request: IncomingMessage, response: ServerResponse): Promise<void> {
  graphiql ??= import('@graphql-yoga/render-graphiql').then(async ({ renderGraphiQL }) => {
    const options = { endpoint: '/v1/graphql', subscriptionsProtocol: 'WS', title: 'GraphiQL' } as const
    // The page around it supplies the secret and the example.
    const page = renderGraphiQL(options).replace(
      'YogaGraphiQL.renderYogaGraphiQL(',
      'parent.mountGraphiql(YogaGraphiQL,',
    )
    const plain = Buffer.from(page)
    return {
      plain,
      zipped: await promisify(gzip)(plain),
      etag: `W/"${createHash('sha256').update(plain).digest('hex')}"`,
    }
  })
  const { plain, zipped, etag } = await graphiql
  response.setHeader('content-security-policy', GRAPHIQL_POLICY).setHeader('etag', etag)
  if (request.headers['if-none-match'] === etag) return void response.writeHead(304).end()
  const takesZipped = acceptsGzip(request)
  if (takesZipped) response.setHeader('content-encoding', 'gzip')
  send(response, 200, takesZipped ? zipped : plain, 'text/html; charset=utf-8')
}

async function serveStatus(
  { api, pool, prober }: Sources,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  response.setHeader('cache-control', 'no-store')
  try {
    api.access.charge(await api.access.identify(request))
  } catch (error) {
    if (!(error instanceof Refusal)) throw error
    return send(response, error.code === 'access-denied' ? 401 : 429, errorJson(error))
  }
  const probe = shownDiagnosis(await prober.diagnose(), request, api.settings)
  const { vitals, problems } = probe
  // The lock that holds up the indexer may hold up the details too, and must not keep its problem from being shown.
  const signal = problems.length > 0 ? AbortSignal.timeout(DETAILS_TIMEOUT_MS) : undefined
  const lastBlock = lacksShards(probe.cluster) ? undefined : (vitals?.last_block ?? 0)
  try {
    const details = vitals && (await pool.read((query) => readConsoleDetails(query, vitals.chain, lastBlock), signal))
    send(response, 200, JSON.stringify({ ...probe, ...details?.result }))
  } catch (error) {
    const message = signal?.aborted ? 'the tables do not answer in time' : toRefusal(error, api.log).message
    send(response, 200, JSON.stringify({ errors: [{ message }], problems }))
  }
}
