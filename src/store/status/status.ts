import { Ranges } from '../../runtime/ranges.js'
import type { Session } from '../database.js'
import { Coverage } from '../gaps/coverage.js'
import { countIndexBuilds } from '../partitions/index-builds.js'
import { listSealed } from '../partitions/sealing.js'
import { readPartitionSizes, readRowSizes } from '../partitions/sizes.js'
import { heldTasks } from '../progress/leases.js'
import type { GapRow, SyncStatusRow } from '../relations.js'
import type { Row } from '../schema/schema.js'
import { listSnapshots, type Snapshot } from '../state/snapshots.js'
import { listLoads, UNLISTED_TABLES } from '../state/state-loads.js'
import { type DiskUse, diskUse } from './disk-use.js'
import { readSyncStatus } from './sync-status.js'

export interface ChainStatus extends SyncStatusRow {
  head_syncer_running: boolean
  gaps: Omit<GapRow, 'chain'>[]
  backfill: { done_blocks: number; left_blocks: number; jobs: number }
  snapshots: Snapshot[]
  whitelist: {
    app_name: string
    contract: string
    start_block: number
    history_ready: boolean
    left_blocks: number
    /** Stored blocks that are to be stored again for it. */
    rewrite_blocks: number
  }[]
  state_loads: {
    contract: string
    table: string
    rows: number
    done: boolean
    unreadable: string | null
    /** The block whose whole state it came from, if it was not read over RPC. */
    from_snapshot: number | null
  }[]
  partitions: { first_block: number; last_block: number; bytes: number; tablespace: string | null; sealed: boolean }[]
  /** The indexes that the janitor has yet to build, each with how many partitions lack it. */
  index_builds: { index: string; partitions_left: number }[]
  disk: DiskUse
  /** The OMIT in force, and the blocks that lack a part because of it or of an earlier one. */
  omit: string[]
  omissions: Omit<Row<'public.omissions'>, 'chain'>[]
}

/** All that an operator asks about a chain. Undefined if it is not in the database. */
export async function readStatus(
  session: Session,
  chain: string,
  { measures = true } = {},
): Promise<ChainStatus | undefined> {
  const sync = await readSyncStatus(session, chain)
  if (!sync) return undefined
  const coverage = await Coverage.read(session, chain)
  const tasks = [...(await heldTasks(session, chain)).keys()]
  const apps = await session.kysely
    .selectFrom('public.whitelists as w')
    .innerJoin('public.manifests as m', 'm.app_id', 'w.app_id')
    .select(['w.app_id', 'app_name', 'contract', 'history_ready'])
    .where('chain', '=', chain)
    .orderBy('app_name')
    .orderBy('contract')
    .execute()
  const undone = Ranges.union([coverage.lacking, ...coverage.rewrites.values()]).intersect(coverage.kept)
  const partitions = await readPartitionSizes(session, chain, { measures })
  const sealed = await listSealed(session, chain)
  return {
    ...sync,
    head_syncer_running: tasks.includes('head'),
    gaps: await session.kysely
      .selectFrom('public.block_gaps')
      .select(['first_block', 'last_block', 'reason', 'contract'])
      .where('chain', '=', chain)
      .orderBy('first_block')
      .execute(),
    backfill: {
      done_blocks: coverage.progress.stored.intersect(coverage.kept).minus(undone).size,
      left_blocks: undone.minus(coverage.progress.unavailable).size,
      jobs: tasks.filter((task) => task.startsWith('backfill')).length,
    },
    snapshots: listSnapshots(coverage.progress),
    whitelist: apps.flatMap(({ app_id, ...app }) => {
      const ranges = coverage.entries.find(({ entry }) => entry.appId === app_id && entry.contract === app.contract)
      if (!ranges) return []
      const rewrites = [...coverage.rewrites].filter(([of]) => of === app.contract || [of, app.contract].includes('*'))
      return {
        ...app,
        start_block: ranges.entry.startBlock,
        left_blocks: coverage.lackedBy(ranges).size,
        rewrite_blocks: Ranges.union(rewrites.map(([, blocks]) => blocks)).intersect(coverage.kept).size,
      }
    }),
    state_loads: (await listLoads(session, chain))
      .filter(({ table }) => table !== UNLISTED_TABLES)
      .map(({ contract, table, rowCount, done, unreadable, stamp, deltasFrom }) => ({
        contract,
        table,
        rows: Number(rowCount),
        done,
        unreadable,
        from_snapshot: done && !unreadable && stamp === deltasFrom && Number(rowCount) === 0 ? stamp : null,
      })),
    partitions: partitions.map(({ first, last, bytes, tablespace }) => ({
      first_block: first,
      last_block: last,
      bytes,
      tablespace,
      sealed: sealed.has(first),
    })),
    index_builds: await countIndexBuilds(session, chain),
    disk: diskUse(coverage, partitions, await readRowSizes(session, chain)),
    omit: coverage.progress.omit,
    omissions: await session.kysely
      .selectFrom('public.omissions')
      .select(['part', 'first_block', 'last_block'])
      .where('chain', '=', chain)
      .orderBy('part')
      .orderBy('first_block')
      .execute(),
  }
}
