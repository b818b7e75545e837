// How history lies once it is distributed. Citus refuses two levels of partitions, so a table has no part for each
// chain: the partitions of blocks, under their usual names, hang directly on it. On the coordinator all of these are
// empty. Each has a shard for each row of internal.shards, and those have the files and the statistics.

import { type RawBuilder, sql } from 'kysely'
import type { Session } from '../database.js'

/** It can become true at any time, so ask before each piece of work. */
export async function isDistributed(session: Session): Promise<boolean> {
  return undefined !== (await session.first(sql`SELECT WHERE internal.is_distributed()`))
}

/** Within a statement for `onEachShard`: a number that belongs to the shard. */
export const SHARD_KEY = sql.raw('«key»')

/** A SELECT of what a statement on the catalogue gives on the server of each shard. It can have no parameters. */
export function onEachShard(session: Session, columns: string, select: RawBuilder<unknown>): RawBuilder<unknown> {
  const statement = sql`replace(${select.compile(session.kysely).sql}, '${SHARD_KEY}', shards.block_num::text)`
  return sql`
    SELECT answer.* FROM internal.shards,
      internal.on_shard(shards.block_num, ${statement}, '{}') answer (${sql.raw(columns)})`
}

/**
 * There: the rows of pg_class for the shard's parts of some tables or indexes of the schema `partitions`, each with the
 * `name` that it has on the coordinator. It needs no right on that schema.
 */
export const shardsCalled = (names: string[]): RawBuilder<unknown> => sql`
  SELECT whole.relname AS name, part.* FROM pg_class whole
  JOIN pg_dist_shard s
    ON logicalrelid = coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = whole.oid), whole.oid)
  JOIN pg_class part ON part.relnamespace = whole.relnamespace
    AND part.relname = (parse_ident(shard_name(whole.oid, s.shardid, false)))[2]::name
  WHERE whole.relnamespace = 'partitions'::regnamespace
    AND whole.relname = ANY (ARRAY[${sql.join(names.map((name) => sql.lit(name)))}]::name[])
    AND shardminvalue = (
      SELECT shardminvalue FROM pg_dist_shard
      WHERE shardid = (SELECT get_shard_id_for_distribution_column('internal.shards', ${SHARD_KEY})))`
