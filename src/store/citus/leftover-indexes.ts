import { sql } from 'kysely'
import { runInterruptibly } from '../../postgres/interruptible.js'
import type { Database } from '../database.js'
import { onEachShard, shardsCalled } from './layout.js'

/** Drops the invalid indexes that match a pattern from some partitions' shards. Only the workers know of them. */
export async function dropInvalidOnShards(
  database: Database,
  partitions: string[],
  pattern: RegExp,
  signal: AbortSignal,
): Promise<void> {
  const invalid = sql`
    SELECT i.relname::text FROM (${shardsCalled(partitions)}) leaf
    JOIN pg_index ON indrelid = leaf.oid AND NOT indisvalid JOIN pg_class i ON i.oid = indexrelid`
  const found = await database.rows(
    sql<{ name: string }>`SELECT name FROM (${onEachShard(database, 'name text', invalid)}) invalid`,
  )
  for (const { name } of found.filter(({ name }) => pattern.test(name))) {
    const drop = sql`format('DROP INDEX CONCURRENTLY IF EXISTS partitions.%I', ${sql.lit(name)})`
    // A failure there is only a row of the answer, and leaves the index for the next time.
    await runInterruptibly(database, sql`SELECT FROM run_command_on_workers(${drop})`, signal)
  }
}
