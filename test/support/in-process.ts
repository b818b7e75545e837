import { setMaxListeners } from 'node:events'
import { onTestFinished } from 'vitest'
import { runHeadSyncer } from '../../src/indexer/head-syncer.js'
import { openChain } from '../../src/indexer/open-chain.js'
import { indexRange } from '../../src/janitor/index-range.js'
import { runJanitor } from '../../src/janitor/janitor.js'
import { RpcClient } from '../../src/node/rpc/client.js'
import { createMetrics } from '../../src/runtime/metrics.js'
import { Problems } from '../../src/runtime/problems.js'
import { startServer } from '../../src/server/server.js'
import { loadSettings } from '../../src/settings/settings.js'
import { ChangeListener } from '../../src/store/changes/change-listener.js'
import { Database } from '../../src/store/database.js'
import { keptLog } from './log.js'
import { until } from './waiting.js'

// As the command does: many requests listen to one signal.
setMaxListeners(0)

const LASTING_AFTER_MS = 500

export const bothRoles = (chain, signal) => Promise.all([runHeadSyncer(chain, signal), runJanitor(chain, signal)])

/** The work of `shipgraph index`. */
export const indexing = (range) => (chain, signal) => indexRange(chain, { onProgress() {}, ...range }, signal)

/** Does what a command would do with these settings, on connections of its own but without the cost of a process. */
export function inProcess(env, work = bothRoles) {
  const { log, lines, said } = keptLog()
  const settings = loadSettings(env)
  const urls = [settings.RPC_URL ?? [], settings.RPC_URL_BACKUP ?? []].flat()
  const database = new Database({ url: settings.PG_DATABASE_URL, patienceMs: settings.LEASE_TIMEOUT_MS })
  const changes = new ChangeListener({ url: settings.PG_LISTEN_URL ?? settings.PG_DATABASE_URL, log })
  const rpc = urls.length > 0 ? new RpcClient({ urls, log }) : undefined
  const problems = new Problems(LASTING_AFTER_MS)
  const stopping = new AbortController()
  const { signal } = stopping

  const result = openChain({ database, changes, rpc, settings, log, metrics: createMetrics(), problems }, signal)
    .then((chain) => work(chain, signal))
    .catch((error) => {
      if (!signal.aborted || error.name !== 'AbortError') throw error
    })
    .finally(() => Promise.all([database.close(), changes.close(), rpc?.close()]))
  return {
    result,
    problems,
    output: () => lines.join('\n'),
    said,
    stop() {
      stopping.abort()
      return result
    },
  }
}

/** The tasks that a server's first schema takes. It listens even if they are slow. */
const SCHEMA_TASKS = ['updating the GraphQL schema', 'reading the tables of the schema app']

/** Also knows which tasks have been tried. */
class TriedProblems extends Problems {
  tried = new Set()
  succeeded(task) {
    this.tried.add(task)
    super.succeeded(task)
  }
  failed(task, ...cause) {
    this.tried.add(task)
    super.failed(task, ...cause)
  }
}

/**
 * The API alone, in this process. It resolves once it has its schema and commits are heard, so that nothing is
 * refreshed by polling. By default, a slow machine makes it neither log a slow query nor think that it has gone deaf.
 */
export async function startApiOn(url, env = {}, cleanUp = onTestFinished) {
  const { log, lines: logged } = keptLog('warn')
  const database = new Database({ url })
  const changes = new ChangeListener({ url: env.PG_LISTEN_URL ?? url, log, probeEveryMs: 600_000 })
  const settings = loadSettings({ PORT: '0', SLOW_QUERY_MS: '600000', ...env })
  const problems = new TriedProblems()
  const rpc = settings.RPC_URL && new RpcClient({ urls: [settings.RPC_URL].flat(), log })
  const server = await startServer({
    settings,
    servesApi: true,
    database,
    changes,
    rpc,
    log,
    metrics: createMetrics(),
    problems,
  })
  cleanUp(async () => {
    await server.close()
    await Promise.all([changes.close(), database.close(), rpc?.close()])
  })
  if (!changes.hears) await new Promise((resolve) => changes.subscribe(() => changes.hears && resolve()))
  await until(() => SCHEMA_TASKS.every((task) => problems.tried.has(task)))
  return { origin: server.url, changes, logged, problems }
}
