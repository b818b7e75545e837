import type { Logger } from 'pino'
import type { RpcClient } from '../node/rpc/client.js'
import type { ShipEndpoints } from '../node/ship/endpoints.js'
import type { Metrics } from '../runtime/metrics.js'
import type { Problems } from '../runtime/problems.js'
import type { Settings } from '../settings/settings.js'
import type { ChangeListener } from '../store/changes/change-listener.js'
import type { Database } from '../store/database.js'
import type { PartitionMaker } from '../store/partitions/partitions.js'
import type { Task } from '../store/progress/leases.js'
import type { ThreadPool } from './threads/pool.js'

export interface ChainOptions {
  database: Database
  rpc: RpcClient | undefined
  settings: Settings
  log: Logger
  metrics: Metrics
  problems: Problems
  changes: ChangeListener
  /** Give up if nothing gets done for this long. By default it never does. */
  patienceMs?: number
}

/** All that the head syncer and the janitor need to work on one chain. */
export interface Chain extends ChainOptions {
  name: string
  ship: ShipEndpoints
  partitions: PartitionMaker
  threads: ThreadPool
}

export const taskOf = ({ name, settings }: Chain, task: string): Task => ({
  chain: name,
  task,
  timeoutMs: settings.LEASE_TIMEOUT_MS,
})
