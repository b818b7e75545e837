import { setMaxListeners } from 'node:events'
import { pino } from 'pino'
import { runHeadSyncer } from '../../src/indexer/head-syncer.js'
import { openChain } from '../../src/indexer/open-chain.js'
import { runJanitor } from '../../src/janitor/janitor.js'
import { RpcClient } from '../../src/node/rpc/client.js'
import { createMetrics } from '../../src/runtime/metrics.js'
import { Problems } from '../../src/runtime/problems.js'
import { loadSettings } from '../../src/settings/settings.js'
import { ChangeListener } from '../../src/store/changes/change-listener.js'
import { Database } from '../../src/store/database.js'

// As the command does: many requests listen to one signal.
setMaxListeners(0)

const LASTING_AFTER_MS = 500

export const bothRoles = (chain, signal) => Promise.all([runHeadSyncer(chain, signal), runJanitor(chain, signal)])

/** Does what a command would do with these settings, on connections of its own but without the cost of a process. */
export function inProcess(env, work = bothRoles) {
  const lines = []
  const write = (line) => {
    lines.push(JSON.parse(line).msg)
    if (process.env.LOG_LEVEL) console.log(line.trim())
  }
  const log = pino({ level: 'debug', base: null }, { write })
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
    /** The lines of its log that hold the text. */
    said: (text) => lines.filter((line) => line?.includes(text)),
    stop() {
      stopping.abort()
      return result
    },
  }
}
