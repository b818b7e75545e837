import { once } from 'node:events'
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import { errorJson, toRefusal } from '../graphql/failures.js'
import { ReadPool } from '../postgres/read-pool.js'
import { messageOf, UsageError } from '../runtime/errors.js'
import { Refusal } from '../runtime/refusal.js'
import { sleep } from '../runtime/waiting.js'
import { setCorsHeaders } from './access/cors.js'
import { reachable } from './address.js'
import { send } from './http.js'
import { Gauges } from './operations/gauges.js'
import { Prober } from './operations/prober.js'
import { operationsRoutes } from './operations/routes.js'
import { Watchdog } from './operations/watchdog.js'
import type { ServerOptions } from './options.js'

// An idle connection outlives a proxy's usual minute, so that no request is sent into one that is just closing.
const HTTP_OPTIONS = { maxHeaderSize: 65_536, keepAliveTimeout: 65_000 }
const DRAIN_MS = 3000

/** Listens on the one port. It starts, and answers, whether or not Postgres does. */
export async function startServer(options: ServerOptions): Promise<{ url: string; close(): Promise<void> }> {
  const { settings, servesApi, database, log, metrics } = options
  const {
    HOST,
    PORT,
    PG_READ_URL: replicaUrl,
    API_CONNECTIONS: connections,
    STATEMENT_TIMEOUT_MS: statementTimeoutMs,
    LEASE_TIMEOUT_MS: patienceMs,
  } = settings
  const prober = new Prober(options)
  const { guard } = prober.workers
  const pool = servesApi
    ? new ReadPool({ url: database.url, replicaUrl, connections, statementTimeoutMs, patienceMs, guard, log })
    : undefined
  const gauges = new Gauges(metrics.registry, { indexer: database.pool, api: pool?.primary })
  const operations = operationsRoutes(options, prober, new Watchdog(database.name, prober, metrics, settings), gauges)
  // The GraphQL libraries take half a second to load, which the other roles are spared.
  const api = pool && (await (await import('./api-routes.js')).startApi(options, pool, prober, gauges))

  const route = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    const url = new URL(`http://server/${request.url?.replace(/^\/+/, '')}`)
    const operation = operations.get(url.pathname)
    response.setHeader('vary', 'Origin, Accept-Encoding')
    setCorsHeaders(settings.HASURA_GRAPHQL_CORS_DOMAIN, request, response)
    if (request.method === 'OPTIONS') {
      response.writeHead(204).end()
    } else if (operation) {
      await operation(response)
    } else if (!(await api?.route(request, response, url))) {
      const hint = api ? 'GraphQL is at /v1/graphql' : 'this process does not have the role api'
      send(response, 404, errorJson(new Refusal('not-found', `there is nothing at this path: ${hint}`)))
    }
  }
  const underWay = new Set<Promise<void>>()
  const server = createServer(HTTP_OPTIONS, (request, response) => {
    route(request, response).catch((error) => {
      if (response.headersSent || response.destroyed) return void response.destroy()
      const refusal = toRefusal(error, log)
      send(response, refusal.code === 'body-too-large' ? 413 : 200, errorJson(refusal))
    })
    // A stream of events never ends by itself.
    if (request.headers.accept?.includes('text/event-stream')) return
    const answered = new Promise<void>((resolve) => response.once('close', resolve))
    underWay.add(answered)
    void answered.then(() => underWay.delete(answered))
  })
  server.on('upgrade', (request, socket, head) => (api ? api.upgrade(request, socket, head) : socket.destroy()))
  const close = async (): Promise<void> => {
    server.close()
    await Promise.race([Promise.all(underWay), sleep(DRAIN_MS)])
    server.closeAllConnections()
    await api?.close()
    await Promise.all([pool?.close(), prober.close()])
  }
  const listen = (port: number): Promise<unknown> =>
    once(server.listen({ port, host: HOST, backlog: 4096 }), 'listening')
  try {
    // Several indexers or janitors may share a machine and its settings, and need no particular port.
    await listen(PORT).catch((error) => (error.code === 'EADDRINUSE' && !servesApi ? listen(0) : Promise.reject(error)))
  } catch (error) {
    await close()
    throw new UsageError(`cannot listen on HOST=${HOST} and PORT=${PORT} (${messageOf(error)}): choose others`)
  }
  if (servesApi && !settings.ADMIN_SECRET && !/^(127\.|localhost$|::1$)/.test(HOST))
    log.warn(`the API is open to anybody who can reach ${HOST}: set ADMIN_SECRET to close it`)
  return { url: `http://${reachable(HOST)}:${(server.address() as AddressInfo).port}`, close }
}
