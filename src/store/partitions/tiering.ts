import { sql } from 'kysely'
import { withAdvice } from '../../runtime/problems.js'
import type { Range } from '../../runtime/ranges.js'
import { isDistributed } from '../citus/layout.js'
import type { Database } from '../database.js'
import { readProgress } from '../progress/progress.js'
import { PARTITIONED, partitionName, runWithShortLockWait } from './partitions.js'
import { forgetSizes, listPartitionsOutside } from './sizes.js'

export interface Tiering {
  tablespace: string
  afterBlocks: number | undefined
  afterDays: number | undefined
}

/** Moves whole, old partitions and their indexes to the cold tablespace, and returns those that it moved. */
export async function moveColdPartitions(
  database: Database,
  chain: string,
  tiering: Tiering,
  signal: AbortSignal,
): Promise<Range[]> {
  if (await isDistributed(database)) {
    const error = new Error('COLD_TABLESPACE does not work on Citus, which cannot move a shard to another tablespace')
    throw withAdvice(error, 'unset it, and add a worker for more room')
  }
  const { tip, irreversible } = await readProgress(database, chain)
  const moved: Range[] = []
  for (const partition of await listPartitionsOutside(database, chain, tiering.tablespace)) {
    const age = partition.last > irreversible ? 'young' : await ageOf(database, chain, partition, tip, tiering)
    if (age === 'young') break
    if (age === 'unknown') continue
    const names = PARTITIONED.map(({ name }) => partitionName(name, chain, partition.first))
    const warm = await database.rows(sql<{ name: string; kind: string }>`
      WITH leaves AS (SELECT to_regclass(format('partitions.%I', name))::oid AS oid FROM unnest(${names}::text[]) name)
      SELECT relname AS name, relkind AS kind FROM pg_class
      WHERE oid IN (SELECT oid FROM leaves
          UNION ALL SELECT indexrelid FROM pg_index WHERE indrelid IN (SELECT oid FROM leaves))
        AND reltablespace IS DISTINCT FROM (
          SELECT CASE WHEN t.oid = d.dattablespace THEN 0 ELSE t.oid END FROM pg_tablespace t, pg_database d
          WHERE t.spcname = ${tiering.tablespace} AND d.datname = current_database())`)
    for (const { name, kind } of warm) {
      if (signal.aborted) return moved
      const statement = sql`ALTER ${kind === 'i' ? sql`INDEX` : sql`TABLE`} ${sql.id('partitions', name)}
        SET TABLESPACE ${sql.id(tiering.tablespace)}`
      await runWithShortLockWait(database, statement)
      await forgetSizes(database, chain, partition)
    }
    if (warm.length > 0) moved.push(partition)
  }
  return moved
}

/** A partition with no block has no time. */
async function ageOf(
  database: Database,
  chain: string,
  { first, last }: Range,
  tip: number,
  { afterBlocks, afterDays }: Tiering,
): Promise<'old' | 'young' | 'unknown'> {
  if (afterBlocks !== undefined && tip - last >= afterBlocks) return 'old'
  if (afterDays === undefined) return 'young'
  const newest = await database.first(sql<{ cold: boolean }>`
    SELECT "timestamp" <= now() - ${afterDays}::float8 * interval '1 day' AS cold FROM public.blocks
    WHERE chain = ${chain} AND block_num BETWEEN ${first} AND ${last} ORDER BY block_num DESC LIMIT 1`)
  if (!newest) return 'unknown'
  return newest.cold ? 'old' : 'young'
}
