import { type RawBuilder, sql } from 'kysely'
import { runInterruptibly } from '../../postgres/interruptible.js'
import { isDistributed, onEachShard, SHARD_KEY } from '../citus/layout.js'
import type { Database } from '../database.js'
import { PARTITIONED } from './partitions.js'

/** Any plan is quick on fewer. */
const FEWEST_ROWS = 10_000

/** The rows of a table by its own statistics, and by those of its partitions, which lie one or two levels down. */
const countsOf = (table: RawBuilder<unknown>): RawBuilder<unknown> => sql`
  SELECT reltuples::float8 AS known, (
    SELECT sum((
      SELECT reltuples::float8 FROM pg_class WHERE oid = coalesce(leaf.inhrelid, part.inhrelid) AND relkind = 'r'))
    FROM pg_inherits part LEFT JOIN pg_inherits leaf ON leaf.inhparent = part.inhrelid
    WHERE part.inhparent = whole.oid) AS present
  FROM pg_class whole WHERE oid = ${table}::regclass`

/**
 * Autovacuum analyses partitions, but never the whole table, by whose statistics Postgres plans joins and groups. That
 * samples every partition, so it is done only each time that the rows have doubled.
 */
export async function analyzeGrownTables(database: Database, signal: AbortSignal): Promise<void> {
  for (const { schema, name } of PARTITIONED) {
    const table = sql.lit(`${schema}.${name}`)
    const counts = (await isDistributed(database))
      ? onEachShard(database, 'known float8, present float8', countsOf(sql`internal.shard_of(${table}, ${SHARD_KEY})`))
      : countsOf(table)
    const hasGrown = await database.first(sql`
      SELECT 1 FROM (${counts}) counts HAVING greatest(2 * sum(known), ${FEWEST_ROWS}) <= sum(present)`)
    // To wait for a partition would make the build of its index give way.
    if (hasGrown) await runInterruptibly(database, sql`ANALYZE (SKIP_LOCKED) ${sql.id(schema, name)}`, signal)
  }
}
