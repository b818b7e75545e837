import { sql } from 'kysely'
import { type Range, Ranges } from '../../runtime/ranges.js'
import { announce, CHAIN_DATA } from '../changes/changes.js'
import { dropDistributedPartition } from '../citus/alter-history.js'
import { isDistributed } from '../citus/layout.js'
import { Outdated } from '../commit/commit.js'
import type { Database } from '../database.js'
import { finishRewrite } from '../gaps/rewrites.js'
import { inRange } from '../history/block-rows.js'
import { lockProgress, type Progress, readProgress, updateProgress, write, writeLocked } from '../progress/progress.js'
import { lastDeltasWhere } from '../shards/deltas.js'
import { awaitShards } from '../shards/marks.js'
import { upsertBaseRows } from '../state/base-rows.js'
import { dropDeletesUnder } from '../state/deleted-rows.js'
import { loadsVersion } from '../state/state-loads.js'
import { ROW_ID } from '../state/table-rows.js'
import {
  listPartitions,
  PARTITIONED,
  partitionId,
  partitionName,
  partitionStart,
  runWithShortLockWait,
} from './partitions.js'

/** The first block to keep: the partition of the tip, `window` blocks under it, and all that is reversible. */
export function retainedFloor({ tip, irreversible, partition_size }: Progress, window: number): number {
  return Math.max(
    1,
    Math.min(
      partitionStart(Math.max(tip, 1), partition_size) - window,
      partitionStart(irreversible + 1, partition_size),
    ),
  )
}

/** Raises the retained floor in one commit. From then on nothing is written under it, and nothing there is a gap. */
export async function raiseRetainedFloor(database: Database, chain: string, window: number): Promise<void> {
  const before = await readProgress(database, chain)
  if (before.max_retained_blocks !== window) await updateProgress(database, chain, { max_retained_blocks: window })
  if (window === 0 || retainedFloor(before, window) <= before.retained_floor) return
  await writeLocked(database, chain, async (transaction, progress) => {
    // Rows outlive their deltas, so what is to be decoded again stays until it has been.
    const pending = await transaction.first(sql<{ block: number | null }>`
      SELECT min(lower(blocks - ${progress.unavailable}::int4multirange)) AS block FROM internal.rewrites
      WHERE chain = ${chain} AND contract <> '*'`)
    const most = pending?.block ? partitionStart(pending.block, progress.partition_size) : Number.POSITIVE_INFINITY
    const floor = Math.min(retainedFloor(progress, window), most)
    if (floor <= progress.retained_floor) return
    await updateProgress(transaction, chain, { retained_floor: floor })
    await finishRewrite(transaction, chain, '*', Ranges.span(1, floor - 1))
  })
}

/** Drops the partitions under the retained floor, oldest first, and returns them. Each step can be run again. */
export async function dropPrunedPartitions(database: Database, chain: string, signal: AbortSignal): Promise<Range[]> {
  const { retained_floor } = await readProgress(database, chain)
  const dropped: Range[] = []
  for (const partition of await listPartitions(database, chain)) {
    if (partition.last >= retained_floor || signal.aborted) break
    await keepLastVersions(database, chain, partition)
    if (await isDistributed(database)) await dropDistributedPartition(database, chain, partition.first, signal)
    else for (const { name } of PARTITIONED) await dropPartition(database, name, chain, partition.first)
    await database.transaction(async (transaction) => {
      await transaction.kysely
        .deleteFrom('internal.partitions')
        .where((eb) => eb.and({ chain, first_block: partition.first }))
        .execute()
      const relations = CHAIN_DATA.filter((relation) => relation !== 'table_rows')
      const written = { first: partition.first, last: partition.last }
      await announce(transaction, { chain, relations, where: { written } })
    })
    dropped.push(partition)
  }
  if (dropped.length > 0) await dropDeletesUnder(database, chain, retained_floor)
  return dropped
}

/** A row's last delta in the partition becomes its base row, which an undo and time travel can fall back on. */
async function keepLastVersions(database: Database, chain: string, { first, last }: Range): Promise<void> {
  await write(database, async (transaction) => {
    await awaitShards(transaction, chain)
    const before = await loadsVersion(transaction, chain)
    const within = inRange(chain, { first, last })
    await transaction.rows(sql`
      WITH newest AS (
        SELECT DISTINCT ON (${ROW_ID}) d.* FROM (
          SELECT * FROM ${lastDeltasWhere(transaction, within)} stored
          UNION ALL SELECT * FROM internal.folded_deltas WHERE ${within}
        ) d
        WHERE NOT EXISTS (
          SELECT FROM internal.state_loads l
          WHERE l.chain = d.chain AND l.contract = d.contract AND l."table" = d."table"
            AND l.unreadable IS NULL AND d.block_num < l.deltas_from)
        ORDER BY ${ROW_ID}, block_num DESC
      ), erased AS (
        DELETE FROM internal.base_rows WHERE chain = ${chain}
          AND (${ROW_ID}) IN (SELECT ${ROW_ID} FROM newest WHERE NOT present)
      )
      ${upsertBaseRows(sql`FROM newest WHERE present`)}`)
    // Folded deltas are not dropped with the partition. Neither they nor its deltas may outlast the others.
    if (first <= (await readProgress(transaction, chain)).folded_to) {
      for (const table of ['public.table_deltas', 'internal.folded_deltas'] as const)
        await transaction.kysely.deleteFrom(table).where(within).execute()
    }
    // This takes too long to hold the chain's lock throughout, and must not overwrite what a new load has read since.
    await lockProgress(transaction, chain)
    if ((await loadsVersion(transaction, chain)) !== before) throw new Outdated('a state load has begun')
  })
}

async function dropPartition(database: Database, table: string, chain: string, first: number): Promise<void> {
  const [parent, leaf] = [partitionId(table, chain), partitionId(table, chain, first)]
  const attached = await database.first(sql<{ pending: boolean }>`
    SELECT inhdetachpending AS pending FROM pg_inherits
    WHERE inhrelid = to_regclass(format('partitions.%I', ${partitionName(table, chain, first)}::text))`)
  // This waits for the readers that use the partition and holds none of them up. It cannot run in a transaction.
  if (attached)
    await database.rows(
      sql`ALTER TABLE ${parent} DETACH PARTITION ${leaf} ${attached.pending ? sql`FINALIZE` : sql`CONCURRENTLY`}`,
    )
  await runWithShortLockWait(database, sql`DROP TABLE IF EXISTS ${leaf}`)
}
