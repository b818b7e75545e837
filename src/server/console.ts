import { readFile } from 'node:fs/promises'
import type { IncomingMessage, ServerResponse } from 'node:http'
import type { ReadPool } from '../store/read-pool.js'
import type { Api } from './api.js'
import { send } from './http.js'
import type { Prober } from './operations/health.js'

const FOLDER = new URL('../../console/', import.meta.url)
const FILES = new Map([
  ['/console', ['index.html', 'text/html']],
  ['/console/console.css', ['console.css', 'text/css']],
  ['/console/status.js', ['status.js', 'text/javascript']],
  ['/console/console.js', ['console.js', 'text/javascript']],
])
const POLICY =
  "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'; connect-src 'self' data: blob:; frame-ancestors 'self'"
const RECENT_BLOCKS = 500

/** The console's pages, which hold no data, and its status, which is under the API's access rules. False if the path is none of these. */
export async function serveConsole(
  { api, pool, prober }: { api: Api; pool: ReadPool; prober: Prober },
  request: IncomingMessage,
  response: ServerResponse,
  path: string,
): Promise<boolean> {
  const [file, type] = FILES.get(path) ?? []
  response.setHeader('content-security-policy', POLICY)
  if (file) {
    send(response, 200, await readFile(new URL(file, FOLDER)), `${type}; charset=utf-8`)
  } else if (path === '/console/graphiql') {
    const { renderGraphiQL } = await import('@graphql-yoga/render-graphiql')
    const page = renderGraphiQL({
      endpoint: '/v1/graphql',
      subscriptionsProtocol: 'WS',
      title: 'shipgraph',
      shouldPersistHeaders: false,
    })
    // The page around it supplies the secret and the example.
    send(
      response,
      200,
      page.replace('YogaGraphiQL.renderYogaGraphiQL(', 'parent.mountGraphiql(YogaGraphiQL,'),
      'text/html; charset=utf-8',
    )
  } else if (path === '/console/status') {
    api.access.charge(await api.access.identify(request))
    const { vitals, error } = await prober.probe()
    send(
      response,
      200,
      JSON.stringify({ vitals, error, ...(vitals && (await readDetails(pool, vitals.chain, vitals.last_block ?? 0))) }),
    )
  } else {
    return false
  }
  return true
}

function readDetails(pool: ReadPool, chain: string, tip: number): Promise<object> {
  return pool.readCurrent(async (query) => ({
    whitelist: await query(
      'SELECT app_name, contract, actions, tables, history_ready FROM public.whitelists JOIN public.manifests USING (app_id) WHERE chain = $1 ORDER BY 1, 2',
      [chain],
    ),
    backfilling: await query(
      'SELECT lower(blocks) AS first_block, upper(blocks) - 1 AS last_block FROM internal.leases WHERE chain = $1 AND NOT isempty(blocks) AND renewed_at + timeout > now()',
      [chain],
    ),
    forks: await query(
      'SELECT happened_at, first_block, cardinality(block_ids) AS depth FROM internal.forks WHERE chain = $1 ORDER BY id DESC LIMIT 6',
      [chain],
    ),
    decode_errors: await query(
      `SELECT block_num, contract, action AS name, decode_error FROM internal.actions WHERE chain = $1 AND block_num > $2 AND decode_error IS NOT NULL
       UNION ALL SELECT block_num, contract, "table", decode_error FROM public.table_deltas WHERE chain = $1 AND block_num > $2 AND decode_error IS NOT NULL
       ORDER BY block_num DESC LIMIT 6`,
      [chain, tip - RECENT_BLOCKS],
    ),
  }))
}
