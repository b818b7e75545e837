import type { Logger } from 'pino'
import type { Gauge } from 'prom-client'
import type { Engine } from '../../graphql/engine.js'
import type { Settings } from '../../settings/settings.js'
import type { Access } from '../access/api-keys.js'

/** What every transport needs. */
export interface Api {
  engine: Engine
  access: Access
  settings: Settings
  log: Logger
  subscriptions: Gauge
}
