// Builds declared indexes (`declared-indexes.ts`) for the partitions that lack them. Each is built
// CONCURRENTLY under a name that says so, and queries use it from then on. It gets its lasting name when it is attached
// to its parent, which takes a short lock. So whatever still has the first kind of name and belongs to no build is
// left over from one that was given up.

import { createHash } from 'node:crypto'
import { type RawBuilder, sql } from 'kysely'
import { isOutOfRoom, runInterruptibly } from '../../postgres/interruptible.js'
import type { Range } from '../../runtime/ranges.js'
import type { Database, Session } from '../database.js'
import { alterIndexes, dropDeclaredIndex, leavesLacking, listDeclaredIndexes } from './declared-indexes.js'
import { PARTITIONED_NAMES, type PartitionedTable, partitionId, partitionName } from './partitions.js'
import { forgetSizes } from './sizes.js'

/** A declared index that one partition lacks. */
export interface IndexBuild extends Range {
  chain: string
  table: PartitionedTable
  index: string
  indexId: number
  /** Whether the partition is about to be dropped. */
  isPruned: boolean
}

/** Indexes of an earlier release. Each is dropped once every partition has its successor. */
export const REPLACED = [
  { table: 'actions', index: 'actions_by_transaction', successor: 'actions_by_transaction_hash' },
] as const

const UNATTACHED = 'building_'

const digestOf = ({ indexId, chain }: IndexBuild, first?: number): string =>
  createHash('sha256').update(`${indexId} ${chain} ${first}`).digest('hex').slice(0, 16)
const unattachedName = (build: IndexBuild): string => UNATTACHED + digestOf(build, build.first)
/** On the chain's part of the table or, with `first`, on a partition. A name has 63 bytes at most. */
const lastingName = (build: IndexBuild, first?: number): string =>
  `${build.index.slice(0, 46)}_${digestOf(build, first)}`

/** Of all chains, newest first. It costs next to nothing while there are none. */
export function listIndexBuilds(session: Session): Promise<IndexBuild[]> {
  return session.rows(sql<IndexBuild>`
    WITH parents AS (
      SELECT root.relname AS "table", parent.id FROM pg_class root,
        LATERAL (SELECT root.oid UNION ALL SELECT inhrelid FROM pg_inherits WHERE inhparent = root.oid) parent (id)
      WHERE root.oid = ANY (${PARTITIONED_NAMES}::regclass[])
    ), lacking AS MATERIALIZED (
      SELECT "table", c.relname AS index, c.oid AS "indexId", (SELECT relname FROM pg_class WHERE oid = table_id) leaf
      FROM parents, LATERAL (SELECT * FROM pg_index WHERE indrelid = parents.id AND NOT indisvalid OFFSET 0) i
      JOIN pg_class c ON c.oid = i.indexrelid AND NOT c.relispartition, LATERAL (${leavesLacking(sql`i`)}) leaves
    )
    SELECT chain, "table", index, "indexId", first_block AS first, last_block AS last,
      last_block < retained_floor AS "isPruned"
    FROM lacking JOIN internal.partitions ON leaf = "table" || '_' || chain || '__' || first_block
    JOIN internal.progress USING (chain)
    ORDER BY first_block DESC, chain, index`)
}

/** For each index, how many of the chain's partitions it is not built for. */
export async function countIndexBuilds(
  session: Session,
  chain: string,
): Promise<{ index: string; partitions_left: number }[]> {
  const builds = (await listIndexBuilds(session)).filter((build) => build.chain === chain && !build.isPruned)
  if (builds.length === 0) return []
  const built = new Set((await listUnattached(session)).flatMap(({ name, isValid }) => (isValid ? name : [])))
  return [...new Set(builds.map(({ index }) => index))].map((index) => ({
    index,
    partitions_left: builds.filter((build) => build.index === index && !built.has(unattachedName(build))).length,
  }))
}

function listUnattached(session: Session): Promise<{ name: string; isValid: boolean }[]> {
  return session.rows(sql`
    SELECT relname AS name, (SELECT indisvalid FROM pg_index WHERE indexrelid = oid) AS "isValid" FROM pg_class
    WHERE relname ~ ${`^${UNATTACHED}[0-9a-f]{16}$`} AND relnamespace = 'partitions'::regnamespace AND relkind = 'i'`)
}

interface BuildState {
  isUnique: boolean
  /** What follows the table's name in the definition, up to its WHERE. */
  shape: string
  where: string
  /** The partition's own. */
  tablespace: string | null
  /** Null if there is no unattached index. */
  isValid: boolean | null
  isAttached: boolean
  /** The index of the chain's part, to which that of the partition is to be attached. */
  parent: string | null
  declaredIn: string
  /** On Citus there is no chain's part, and it is attached to the declared index itself. */
  isUnderWhole: boolean
}

/** Undefined if the index or the partition is gone. */
function readState(session: Session, build: IndexBuild): Promise<BuildState | undefined> {
  const idOf = (name: string): RawBuilder<unknown> => sql`to_regclass(format('partitions.%I', ${name}::text))`
  return session.first(sql<BuildState>`
    SELECT indisunique AS "isUnique", "where", declared.relnamespace::regnamespace::text AS "declaredIn",
      substring(left(definition, length(definition) - length("where")) FROM ' ON ONLY \\S+ (USING .*)') AS shape,
      (SELECT spcname FROM pg_tablespace WHERE oid = leaf.reltablespace) AS tablespace,
      (SELECT indisvalid FROM pg_index WHERE indexrelid = ${idOf(unattachedName(build))}) AS "isValid",
      ${idOf(lastingName(build, build.first))} IS NOT NULL AS "isAttached",
      ${idOf(partitionName(build.table, build.chain))} IS NULL AS "isUnderWhole",
      (SELECT relname FROM pg_index part JOIN pg_class ON oid = part.indexrelid
       LEFT JOIN pg_inherits ON inhrelid = part.indexrelid
       WHERE part.indrelid = ${idOf(partitionName(build.table, build.chain))}
         AND declared.oid IN (part.indexrelid, inhparent)) AS parent
    FROM pg_index JOIN pg_class declared ON declared.oid = indexrelid, pg_class leaf,
      pg_get_indexdef(indexrelid) definition, coalesce(' WHERE ' || pg_get_expr(indpred, indrelid), '') "where"
    WHERE indexrelid = ${build.indexId} AND leaf.oid = ${idOf(partitionName(build.table, build.chain, build.first))}`)
}

/** Builds it unless that is done, and returns whether it did. */
export async function buildIndex(database: Database, build: IndexBuild, signal: AbortSignal): Promise<boolean> {
  const state = await readState(database, build)
  if (!state || state.isValid || state.isAttached) return false
  const [name, leaf] = [unattachedName(build), partitionId(build.table, build.chain, build.first)]
  if (state.isValid === false) await dropLeafIndex(database, name, signal)
  const create = sql`CREATE ${sql.raw(state.isUnique ? 'UNIQUE ' : '')}INDEX CONCURRENTLY ${sql.id(name)} ON ${leaf}
    ${sql.raw(state.shape)} ${state.tablespace ? sql`TABLESPACE ${sql.id(state.tablespace)}` : sql``}
    ${sql.raw(state.where)}`
  const isBuilt = await runInterruptibly(database, create, signal).catch(async (error) => {
    if (isOutOfRoom(error)) await dropLeafIndex(database, name, signal)
    throw error
  })
  if (!isBuilt) return false
  await forgetSizes(database, build.chain, build)
  // Only ANALYZE makes statistics of an index's expressions.
  return runInterruptibly(database, sql`ANALYZE ${leaf}`, signal)
}

/** Attaches it, if it is built. This fails if a reader is long in the way. */
export async function attachIndex(database: Database, build: IndexBuild): Promise<void> {
  const state = await readState(database, build)
  if (!state?.isValid) return
  const table = sql`ONLY ${partitionId(build.table, build.chain)}`
  const declared = sql.id(state.declaredIn, build.index)
  const parent = state.isUnderWhole ? declared : sql.id('partitions', state.parent ?? lastingName(build))
  if (!state.parent && !state.isUnderWhole) {
    await alterIndexes(
      database,
      table,
      sql`CREATE ${sql.raw(state.isUnique ? 'UNIQUE ' : '')}INDEX ${sql.id(lastingName(build))}
          ON ${table} ${sql.raw(state.shape + state.where)}`,
      sql`ALTER INDEX ${declared} ATTACH PARTITION ${parent}`,
    )
  }
  const built = sql.id('partitions', unattachedName(build))
  await alterIndexes(
    database,
    table,
    sql`ALTER INDEX ${parent} ATTACH PARTITION ${built}`,
    sql`ALTER INDEX ${built} RENAME TO ${sql.id(lastingName(build, build.first))}`,
  )
}

export async function dropLeafIndex(database: Database, name: string, signal: AbortSignal): Promise<void> {
  await runInterruptibly(database, sql`DROP INDEX CONCURRENTLY IF EXISTS ${sql.id('partitions', name)}`, signal)
}

/** Drops what was built for an index that is no longer declared. */
export async function dropAbandonedBuilds(database: Database, signal: AbortSignal): Promise<void> {
  const unattached = await listUnattached(database)
  if (unattached.length === 0) return
  const wanted = new Set((await listIndexBuilds(database)).map(unattachedName))
  for (const { name } of unattached) if (!wanted.has(name)) await dropLeafIndex(database, name, signal)
}

/** Those of `REPLACED` that are still there, and no longer needed. */
export async function listRedundantIndexes(session: Session): Promise<(typeof REPLACED)[number][]> {
  const redundant = []
  for (const replaced of REPLACED) {
    const declared = await listDeclaredIndexes(session, replaced)
    const isThere = declared.some(({ name }) => name === replaced.index)
    if (isThere && declared.some(({ name, isBuilt }) => name === replaced.successor && isBuilt))
      redundant.push(replaced)
  }
  return redundant
}

/** Returns their names. */
export async function dropRedundantIndexes(database: Database): Promise<string[]> {
  const redundant = await listRedundantIndexes(database)
  for (const replaced of redundant) await dropDeclaredIndex(database, replaced, replaced.index)
  return redundant.map(({ index }) => index)
}
