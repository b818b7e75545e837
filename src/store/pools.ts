import pg from 'pg'

/** Every pool of connections is opened here. */
export function openPool(options: pg.PoolConfig): pg.Pool {
  // A connection that dies fails its next query, which is where the error is dealt with.
  return new pg.Pool({ keepAlive: true, ...options })
    .on('error', () => {})
    .on('connect', (client) => client.on('error', () => {}))
}
