import { sql } from 'kysely'
import { runInterruptibly } from '../../postgres/interruptible.js'
import type { Database } from '../database.js'
import { PARTITIONED } from './partitions.js'

/** Any plan is quick on fewer. */
const FEWEST_ROWS = 10_000

/**
 * Autovacuum analyses partitions, but never the whole table, by whose statistics Postgres plans joins and groups. That
 * samples every partition, so it is done only each time that the rows have doubled.
 */
export async function analyzeGrownTables(database: Database, signal: AbortSignal): Promise<void> {
  for (const { schema, name } of PARTITIONED) {
    const hasGrown = await database.first(sql`
      SELECT FROM pg_class whole
      WHERE oid = ${`${schema}.${name}`}::regclass AND greatest(2 * reltuples, ${FEWEST_ROWS}) <= (
        SELECT sum((SELECT reltuples FROM pg_class WHERE oid = leaf.inhrelid))
        FROM pg_inherits part JOIN pg_inherits leaf ON leaf.inhparent = part.inhrelid
        WHERE part.inhparent = whole.oid)`)
    // To wait for a partition would make the build of its index give way.
    if (hasGrown) await runInterruptibly(database, sql`ANALYZE (SKIP_LOCKED) ${sql.id(schema, name)}`, signal)
  }
}
