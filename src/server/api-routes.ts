import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import { Engine } from '../graphql/engine.js'
import { Stream } from '../hyperion/stream/stream.js'
import type { ReadPool } from '../postgres/read-pool.js'
import { VERSION } from '../runtime/version.js'
import { sleep } from '../runtime/waiting.js'
import { Access } from './access/api-keys.js'
import { serveChainApi } from './chain-api/routes.js'
import { isPage, serveConsole } from './console.js'
import { serveGraphql } from './graphql/http.js'
import { GraphqlSockets } from './graphql/sockets.js'
import { createYogaFor } from './graphql/yoga.js'
import { send } from './http.js'
import { isHyperionPath, serveHyperion } from './hyperion.js'
import type { Gauges } from './operations/gauges.js'
import type { Prober } from './operations/prober.js'
import type { ServerOptions } from './options.js'
import { isStreamPath, refuseWithoutWebsocket, StreamSockets } from './stream/sockets.js'

export interface ApiRoutes {
  upgrade(request: IncomingMessage, transport: Duplex, head: Buffer): void
  /** False if the path is none of the API's. */
  route(request: IncomingMessage, response: ServerResponse, url: URL): Promise<boolean>
  close(): Promise<void>
}

const GRAPHQL_PATHS = ['/v1/graphql', '/v1alpha1/graphql', '/']

/** GraphQL, Hyperion's routes, the console and the chain API. */
export async function startApi(
  { settings, database, changes, rpc, log, problems, graphqlPlugins }: ServerOptions,
  pool: ReadPool,
  prober: Prober,
  gauges: Gauges,
): Promise<ApiRoutes> {
  const limits = {
    rows: settings.MAX_RESULT_ROWS,
    depth: settings.MAX_QUERY_DEPTH,
    aliases: settings.MAX_QUERY_ALIASES,
    cacheBytes: settings.CACHE_MB * 2 ** 20,
    connections: settings.API_CONNECTIONS,
    statementMs: settings.STATEMENT_TIMEOUT_MS,
    slowMs: settings.SLOW_QUERY_MS,
  }
  const hasNode = [settings.SHIP_WS_URL, settings.SHIP_WS_URL_BACKUP, settings.RPC_URL, settings.RPC_URL_BACKUP]
    .flat()
    .some(Boolean)
  const engine = new Engine({
    pool,
    database,
    changes,
    chain: settings.CHAIN_NAME,
    hasNode,
    hidesAddresses: settings.HIDE_INTERNALS,
    appWithinMs: settings.JANITOR_INTERVAL_MS,
    limits,
    counters: gauges.queries,
    log,
    problems,
  })
  const access = new Access(settings, database)
  const api = { engine, access, rpc, settings, log, subscriptions: gauges.subscriptions }
  const yoga = createYogaFor(api, graphqlPlugins)
  const sockets = new GraphqlSockets(api, yoga)
  const stream = new Stream({ ...api, feed: { pool, changes, chain: settings.CHAIN_NAME }, problems })
  const streamSockets = new StreamSockets(api, stream)
  const closing = new AbortController()
  const unsubscribe = changes.subscribe((change) => {
    if (change === 'everything' || change.relations?.includes('api_users')) access.reload()
  })
  await Promise.race([engine.served.update(), sleep(3000, closing.signal)])
  void engine.run(closing.signal)
  void stream.run(closing.signal)

  return {
    upgrade: (request, transport, head) =>
      (isStreamPath(request.url) ? streamSockets : sockets).upgrade(request, transport, head),
    async route(request, response, url) {
      const path = url.pathname.replace(/(.)\/$/, '$1')
      const isGraphql = GRAPHQL_PATHS.includes(path)
      if (isGraphql && request.method === 'GET' && !url.search && /text\/html/.test(request.headers.accept ?? '')) {
        response.writeHead(302, { location: '/console' }).end()
      } else if (isGraphql || path.startsWith('/v1/chain/')) {
        const isTimed = !/event-stream/.test(request.headers.accept ?? '')
        if (isTimed)
          response.once('finish', gauges.requestSeconds.startTimer({ route: isGraphql ? 'graphql' : 'chain' }))
        await (isGraphql
          ? serveGraphql(api, yoga, request, response, url)
          : serveChainApi(api, rpc, request, response, path))
      } else if (isHyperionPath(path) && !isPage(path)) {
        response.once('finish', gauges.requestSeconds.startTimer({ route: 'hyperion' }))
        await serveHyperion(api, request, response, path, url.searchParams)
      } else if (isStreamPath(path)) {
        refuseWithoutWebsocket(response)
      } else if (path === '/v1/version') {
        send(response, 200, JSON.stringify({ server_type: 'shipgraph', version: VERSION }))
      } else {
        return serveConsole({ api, pool, prober }, request, response, path)
      }
      return true
    },
    async close() {
      unsubscribe()
      closing.abort()
      sockets.close()
      streamSockets.close()
    },
  }
}
