import { setTimeout as sleep } from 'node:timers/promises'
import { sql } from 'kysely'
import { beginSharding } from '../../../src/store/shards/begin-sharding.js'

/**
 * Makes a database on plain Postgres work as one on Citus does: it commits in steps, and each statement on history runs
 * once for each shard. A shard is the blocks whose numbers leave one remainder. Call it before anything is stored.
 * A database that is sharded already stays as it is.
 */
export function imitateShards(database, count = 3) {
  return database.transaction(async (transaction) => {
    if (await transaction.first(sql`SELECT WHERE internal.is_sharded()`)) return
    await beginSharding(transaction)
    await transaction.rows(
      sql.raw(`
        UPDATE internal.sharded SET shard_count = ${count};
        INSERT INTO internal.shards SELECT generate_series(2, ${count});
        CREATE OR REPLACE FUNCTION internal.shard_of(relation regclass, key integer) RETURNS text LANGUAGE sql STABLE
        RETURN format('(SELECT * FROM %s WHERE (block_num %% ${count} = %s) IS TRUE)', relation, key % ${count})`),
    )
  })
}

/** No commit of a fork, a backfill or a shard's move stays in a reader's way for so many tries. */
const MOST_TRIES = 500

/**
 * Reads in one transaction, as the manual tells a reader in SQL to. `lastBlock` gives the bound for its history. On one
 * server there is none, since no row may lie above the tip.
 */
export async function inWholeBlocks(database, work) {
  for (let tries = 1; ; tries++) {
    const client = await database.pool.connect()
    const query = async (text, values?) => (await client.query(text, values)).rows
    const lastBlock = async () =>
      (await query(`SELECT CASE WHEN internal.is_sharded() THEN last_whole_block('l1') ELSE 2147483647 END AS n`))[0].n
    try {
      await query('BEGIN ISOLATION LEVEL REPEATABLE READ')
      return await work(query, lastBlock)
    } catch (error) {
      if (error.code !== '40001' || tries === MOST_TRIES) throw error
    } finally {
      await query('ROLLBACK').finally(() => client.release())
    }
    await sleep(20)
  }
}
