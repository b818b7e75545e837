import { once } from 'node:events'
import { setTimeout } from 'node:timers/promises'
import type { Logger } from 'pino'
import { ReadPool } from '../../postgres/read-pool.js'
import type { Metrics } from '../../runtime/metrics.js'
import type { Problems } from '../../runtime/problems.js'
import type { Settings } from '../../settings/settings.js'
import type { ChangeListener } from '../../store/changes/change-listener.js'
import { Database } from '../../store/database.js'
import type { Consumer } from './consumer.js'
import { loadPlugins } from './plugins.js'
import { runConsumer } from './run-consumer.js'

export { StrayErrors } from '../modules/stray-errors.js'

export interface ConsumersOptions {
  url: string
  changes: ChangeListener
  settings: Settings
  log: Logger
  metrics: Metrics
  problems: Problems
}

const STOP_PATIENCE_MS = 2000

/** The plugins and the NATS publisher. Nothing is connected yet. */
export async function loadConsumers({ CHAIN_NAME, PLUGINS = [], NATS_URL }: Settings): Promise<Consumer[]> {
  const consumers = await loadPlugins(PLUGINS, CHAIN_NAME)
  if (NATS_URL) consumers.push((await import('./nats.js')).natsConsumer(NATS_URL, CHAIN_NAME))
  return consumers
}

/** Each has its own cursor and connections, so none holds up another or the indexer. */
export async function runConsumers(
  consumers: Consumer[],
  { url, changes, settings, log, metrics, problems }: ConsumersOptions,
  signal: AbortSignal,
): Promise<void> {
  const { CHAIN_NAME: chain, LEASE_TIMEOUT_MS: patienceMs } = settings
  const running = Promise.all(
    consumers.map(async (consumer) => {
      // A plugin's own tables may be in any schema on the role's path.
      const database = new Database({ url, connections: 2, patienceMs, keepsSearchPath: true })
      const pool = new ReadPool({ url, connections: 1, statementTimeoutMs: 60_000, patienceMs, log })
      await runConsumer({ database, source: { pool, changes, chain }, log, metrics, problems }, consumer, signal)
      await Promise.all([database.close(), pool.close()])
    }),
  )
  // A plugin that never returns must not keep the process from stopping. Its transaction ends with the connection.
  const stopped = signal.aborted ? Promise.resolve() : once(signal, 'abort')
  await Promise.race([running, stopped.then(() => setTimeout(STOP_PATIENCE_MS, undefined, { ref: false }))])
}
