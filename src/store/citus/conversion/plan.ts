import { sql } from 'kysely'
import { UsageError } from '../../../runtime/errors.js'
import type { Database, Session } from '../../database.js'
import { isDistributed } from '../layout.js'
import { faultsOfLocks, inspectCluster, requireCitus } from './cluster.js'
import { countCopiedRows } from './copying.js'
import { type LeftBehind, listObstacles, readLeftBehind, refuse } from './obstacles.js'
import { listLackingReaders, listReadersOfOwnViews } from './readers.js'
import { countShards, hasAnchors } from './shard-setup.js'
import { listOldLeaves } from './staging.js'
import { hasSchema, isDropped, STAGED, WORK } from './steps.js'

/** Every query asks every shard, so they are few. The six of two workers can be shared evenly with a third. */
const SHARDS_A_WORKER = 3

interface Cluster {
  workers: string[]
  shards: number
  /** The roles that need further grants to go on reading. */
  readers: string[]
}

export interface Move extends Cluster, LeftBehind {
  isDistributed: false
  partitions: number
  /** With indexes. */
  bytes: number
  /** An estimate. */
  rows: number
  /** Undefined unless an earlier run has begun. */
  copiedRows: number | undefined
  readersOfOwnViews: string[]
}

export interface Upkeep extends Cluster {
  isDistributed: true
  hasOldTables: boolean
  hasNewShards: boolean
}

export type Plan = Move | Upkeep

/** Checks the cluster and the database, and changes nothing. */
export async function planConversion(database: Database, wantedShards: number | undefined): Promise<Plan> {
  await requireCitus(database)
  const { workers, faults } = await inspectCluster(database)
  const hasBegun = await hasSchema(database, WORK)
  const listReaders = async (): Promise<string[]> => (await listLackingReaders(database)).map(({ role }) => role)
  const requireShards = (shards: number, advice: string): number => {
    if (wantedShards === undefined || wantedShards === shards) return shards
    throw new UsageError(`history has ${shards} shards, not ${wantedShards}: leave out --shards, or ${advice}`)
  }
  if (await isDistributed(database)) {
    if (faults.length > 0) throw new UsageError(`the database is distributed, but ${faults.join('; ')}`)
    const shards = requireShards(await countShards(database, 'internal'), 'split them with Citus first')
    return {
      isDistributed: true,
      workers,
      shards,
      readers: await listReaders(),
      hasOldTables: hasBegun,
      hasNewShards: !(await hasAnchors(database)),
    }
  }
  if (
    hasBegun &&
    !(await database.first(sql`SELECT FROM pg_tables WHERE schemaname = ${WORK} AND tablename = 'leaves'`))
  )
    throw new UsageError('an earlier conversion is partly cancelled: run `shipgraph distribute --cancel` first')
  refuse([...faults, ...(await listObstacles(database))])
  const shards = hasBegun
    ? requireShards(await countShards(database, STAGED), 'use --cancel and begin again')
    : (wantedShards ?? SHARDS_A_WORKER * workers.length)
  refuse(await faultsOfLocks(database, Math.ceil(shards / workers.length)))
  return {
    isDistributed: false,
    workers,
    shards,
    copiedRows: hasBegun ? await countCopiedRows(database) : undefined,
    readers: await listReaders(),
    readersOfOwnViews: await listReadersOfOwnViews(database),
    ...(await measureHistory(database)),
    ...(await readLeftBehind(database)),
  }
}

/** A statement for each leaf, since a transaction can hold only so many locks. */
async function measureHistory(session: Session): Promise<Pick<Move, 'partitions' | 'bytes' | 'rows'>> {
  const leaves = await listOldLeaves(session)
  const total = { partitions: new Set(leaves.map(({ chain, first }) => `${chain} ${first}`)).size, bytes: 0, rows: 0 }
  for (const { name } of leaves) {
    const leaf = sql.id('partitions', name)
    const size = await session
      .first(sql<{ bytes: number; rows: number }>`
        SELECT pg_total_relation_size(oid)::float8 AS bytes, CASE WHEN reltuples > 0 AND relpages > 0
          THEN round(reltuples::float8 / relpages * pg_relation_size(oid) / current_setting('block_size')::integer)
          ELSE (SELECT count(*) FROM ${leaf}) END AS rows
        FROM pg_class WHERE relname = ${name} AND relnamespace = 'partitions'::regnamespace`)
      .catch((error) => (isDropped(error) ? undefined : Promise.reject(error)))
    total.bytes += size?.bytes ?? 0
    total.rows += size?.rows ?? 0
  }
  return total
}
