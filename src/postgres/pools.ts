import pg from 'pg'
import { Connection, type ConnectionOptions } from './connections/connection.js'
import { SilenceWatch } from './connections/silence-watch.js'

export interface PoolOptions extends pg.PoolConfig, Pick<ConnectionOptions, 'keepsSearchPath'> {
  /** A connection that has gone silent is given up within about this time. It is held to between 1 and 10 seconds. */
  patienceMs?: number
}

/** Every pool is opened here, so that all connections have the same settings and none can hang. */
export function openPool({ patienceMs, ...given }: PoolOptions): pg.Pool {
  const options = { keepAlive: true, ...given }
  const watch = new SilenceWatch(options, patienceMs)
  class WatchedConnection extends Connection {
    constructor() {
      super(options)
      watch.add(this)
    }
  }
  // A connection that dies fails its next query, which is where the error is dealt with.
  return new pg.Pool({ ...options, Client: WatchedConnection })
    .on('error', () => {})
    .on('acquire', (client) => watch.markIdle(client, false))
    .on('release', (_, client) => watch.markIdle(client, true))
}
