import type { Plugin } from 'graphql-yoga'
import type { Logger } from 'pino'
import type { RpcClient } from '../node/rpc/client.js'
import type { Metrics } from '../runtime/metrics.js'
import type { Problems } from '../runtime/problems.js'
import type { Settings } from '../settings/settings.js'
import type { ChangeListener } from '../store/changes/change-listener.js'
import type { Database } from '../store/database.js'

export interface ServerOptions {
  settings: Settings
  /** Without it, there are only the health routes and the metrics. */
  servesApi: boolean
  database: Database
  changes: ChangeListener
  rpc: RpcClient | undefined
  log: Logger
  metrics: Metrics
  problems: Problems
  /** Yoga or Envelop plugins. */
  graphqlPlugins?: Plugin[]
}
