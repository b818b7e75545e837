// Once history is sharded, it is written and read in another way, and no transaction may use the old way after that.
//
// One table is called internal.unsharded before, and internal.sharded after. Each transaction that may touch history
// begins by locking it under the name that it last had. That costs no round trip and takes no snapshot. It fails once
// the name has changed, and it keeps the name from changing until the transaction ends.

import type pg from 'pg'
import { Backoff } from '../runtime/waiting.js'

type Name = 'sharded' | 'unsharded'

const LOOK_UP = `SELECT relname AS name FROM pg_catalog.pg_class
  WHERE relname IN ('sharded', 'unsharded') AND relnamespace = pg_catalog.to_regnamespace('internal')`
const UNDEFINED_TABLE = '42P01'
const OUT_OF_STEP_PATIENCE_MS = 3000

const lastNames = new WeakMap<pg.Pool, Name | undefined>()

/** Undefined on a replica that has yet to get the migration. */
async function lastNameIn(pool: pg.Pool, client: pg.Pool | pg.PoolClient): Promise<Name | undefined> {
  if (!lastNames.get(pool)) lastNames.set(pool, (await client.query<{ name: Name }>(LOOK_UP)).rows[0]?.name)
  return lastNames.get(pool)
}

/** As the pool's last transaction found it. */
export const wasSharded = async (pool: pg.Pool): Promise<boolean> => (await lastNameIn(pool, pool)) === 'sharded'

/** Sends `begin` on a client of the pool, and says whether history is sharded in that transaction. */
export async function beginOnHistory(pool: pg.Pool, client: pg.PoolClient, begin: string): Promise<boolean> {
  for (let isRetry = false; ; isRetry = true) {
    const name = await lastNameIn(pool, client)
    try {
      await client.query(name ? `${begin}; LOCK internal.${name} IN ACCESS SHARE MODE` : begin)
      return name === 'sharded'
    } catch (error) {
      if (isRetry || (error as pg.DatabaseError).code !== UNDEFINED_TABLE) throw error
      lastNames.delete(pool)
      await client.query('ROLLBACK')
    }
  }
}

/** Whether a read failed because a commit or a move of a shard came between the snapshots of two servers. */
export function isOutOfStep(error: unknown): boolean {
  const { code, hint } = error as pg.DatabaseError
  return code === '40001' && hint === 'Run the transaction again.'
}

/** Has every shard take its snapshot, and fails unless each is at the coordinator's commit. */
export const MEET_SHARDS = `SELECT FROM internal.on_shards('one integer', 'SELECT 1') AS (one integer)`

/** Runs a read again until it has met all servers at the same commit. */
export async function untilInStep<Result>(
  read: (isRetry: boolean) => Promise<Result>,
  signal?: AbortSignal,
): Promise<Result> {
  let deadline: number | undefined
  for (const backoff = new Backoff(4, 200); ; await backoff.wait(signal)) {
    try {
      return await read(deadline !== undefined)
    } catch (error) {
      deadline ??= performance.now() + OUT_OF_STEP_PATIENCE_MS
      if (!isOutOfStep(error) || signal?.aborted || performance.now() > deadline) throw error
    }
  }
}
