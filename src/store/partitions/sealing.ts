// An index that grows row by row is left a third empty, for rows that will never come once its partition is final and
// complete. Sealing rebuilds each index tightly, and then vacuums the partition, which gives queries its statistics and
// index-only scans. It changes no row and forbids nothing: a sealed partition can be written like any other.
//
// Each rebuilt index is recorded, so a sealing that is cut short goes on from there.

import { sql } from 'kysely'
import { isOutOfRoom, runInterruptibly } from '../../postgres/interruptible.js'
import type { Range } from '../../runtime/ranges.js'
import { isDistributed } from '../citus/layout.js'
import { dropInvalidOnShards } from '../citus/leftover-indexes.js'
import type { Database, Session } from '../database.js'
import { readFiles } from './files.js'
import { dropLeafIndex, REPLACED } from './index-builds.js'
import { PARTITIONED, partitionId, partitionName } from './partitions.js'
import { forgetSizes } from './sizes.js'

interface LeafIndex {
  name: string
  method: 'btree' | 'hash' | 'gin'
  bytes: number
  isValid: boolean
}

/** A head page and one of entries. */
const SMALLEST_INDEX_BYTES = 2 * 8192
const GROWTH_WORTH_SEALING = 1.1
/** Of an interrupted REINDEX CONCURRENTLY. */
const LEFTOVER = /_cc(new|old)\d*$/

const namesOf = (chain: string, first: number): string[] =>
  PARTITIONED.map(({ name }) => partitionName(name, chain, first))
const leavesOf = (chain: string, first: number) => sql`
  SELECT to_regclass(format('partitions.%I', name)) AS leaf
  FROM unnest(${namesOf(chain, first)}::text[]) name`

async function indexBytesOf(session: Session, chain: string, first: number): Promise<number> {
  return [...(await readFiles(session, namesOf(chain, first))).values()].reduce((sum, { indexes }) => sum + indexes, 0)
}

/** Their first blocks. */
export async function listSealed(session: Session, chain: string): Promise<Set<number>> {
  const rows = await session.kysely
    .selectFrom('internal.partitions')
    .select('first_block')
    .where('chain', '=', chain)
    .where('sealed_at', 'is not', null)
    .execute()
  return new Set(rows.map(({ first_block }) => first_block))
}

/** The kept partitions that are final and not sealed, oldest first. */
export function listUnsealed(session: Session, chain: string): Promise<Range[]> {
  return session.kysely
    .selectFrom('internal.partitions as p')
    .innerJoin('internal.progress', 'internal.progress.chain', 'p.chain')
    .select(['first_block as first', 'last_block as last'])
    .where('p.chain', '=', chain)
    .where('sealed_at', 'is', null)
    .whereRef('last_block', '<=', 'irreversible')
    .whereRef('last_block', '>=', 'retained_floor')
    .orderBy('first_block')
    .execute()
}

/** Returns how many bytes it saved, or undefined if the signal cut it short. */
export async function seal(
  database: Database,
  chain: string,
  partition: Range,
  signal: AbortSignal,
): Promise<number | undefined> {
  const { first } = partition
  const record = database.kysely.updateTable('internal.partitions').where((eb) => eb.and({ chain, first_block: first }))
  const dropLeftovers = async (): Promise<void> => {
    for (const { name, isValid } of await listUnpacked(database, chain, first))
      if (!isValid && LEFTOVER.test(name)) await dropLeafIndex(database, name, signal)
    if (await isDistributed(database)) await dropInvalidOnShards(database, namesOf(chain, first), LEFTOVER, signal)
  }
  await dropLeftovers()
  const before = await indexBytesOf(database, chain, first)
  for (const index of (await listUnpacked(database, chain, first)).filter(({ isValid }) => isValid)) {
    const isPacked = await pack(database, index, signal).catch(async (error) => {
      if (isOutOfRoom(error)) await dropLeftovers()
      throw error
    })
    if (!isPacked) return undefined
    await record.set({ packed_indexes: sql`packed_indexes || ${index.name}::text` }).execute()
  }
  const leaves = sql.join(PARTITIONED.map(({ name }) => partitionId(name, chain, first)))
  if (!(await runInterruptibly(database, sql`VACUUM (FREEZE, ANALYZE) ${leaves}`, signal))) return undefined
  await forgetSizes(database, chain, partition)
  const after = await indexBytesOf(database, chain, first)
  const sealed = await record
    .set({ sealed_at: sql`now()`, sealed_index_bytes: String(after), packed_indexes: [] })
    .returning('first_block')
    .executeTakeFirst()
  return sealed && before - after
}

/** Has the indexes of a partition's deltas rebuilt, and also its others if they have grown since it was sealed. */
export async function unsealDeltas(session: Session, chain: string, { first }: Range): Promise<void> {
  await unsealIfGrown(session, chain, first)
  await session.rows(sql`
    UPDATE internal.partitions SET sealed_at = NULL, packed_indexes = ARRAY(
      SELECT relname::text FROM (${leavesOf(chain, first)}) leaves JOIN pg_index ON indrelid = leaf
      JOIN pg_class ON oid = indexrelid
      WHERE pg_partition_root(leaf) <> 'public.table_deltas'::regclass
        AND (sealed_at IS NOT NULL OR relname = ANY (packed_indexes)))
    WHERE chain = ${chain} AND first_block = ${first}`)
}

/** An index that is about to be replaced is not worth the work. */
async function listUnpacked(session: Session, chain: string, first: number): Promise<LeafIndex[]> {
  const indexes = await session.rows(sql<Omit<LeafIndex, 'bytes'>>`
    SELECT relname AS name, amname AS method, indisvalid AS "isValid"
    FROM (${leavesOf(chain, first)}) leaves JOIN pg_index ON indrelid = leaf
    JOIN pg_class c ON c.oid = indexrelid JOIN pg_am am ON am.oid = relam
    WHERE amname IN ('btree', 'hash', 'gin') AND NOT indisexclusion
      AND relname NOT IN (
        SELECT unnest(packed_indexes) FROM internal.partitions WHERE chain = ${chain} AND first_block = ${first})
      AND NOT EXISTS (
        SELECT FROM pg_class root
        WHERE root.oid = pg_partition_root(c.oid) AND root.relname = ANY (${REPLACED.map(({ index }) => index)}))`)
  const files = await readFiles(
    session,
    indexes.map(({ name }) => name),
  )
  return indexes.map((one) => ({ ...one, bytes: files.get(one.name)?.pages ?? 0 })).sort((a, b) => a.bytes - b.bytes)
}

async function pack(database: Database, { name, method, bytes }: LeafIndex, signal: AbortSignal): Promise<boolean> {
  if (bytes <= SMALLEST_INDEX_BYTES) return true
  const index = sql.id('partitions', name)
  const rebuild = sql`REINDEX INDEX CONCURRENTLY ${index}`
  if (method === 'gin') return runInterruptibly(database, rebuild, signal, await settingsForGin(database, bytes))
  const fill = sql`ALTER INDEX ${index} SET (fillfactor = 100)`
  return (await runInterruptibly(database, fill, signal)) && runInterruptibly(database, rebuild, signal)
}

/**
 * GIN has no fillfactor, and splits a page in the middle. If all its keys fit in memory they are written in order, and
 * every page stays half empty. With less memory they are written in several rounds, and the later ones fill the pages.
 */
async function settingsForGin(session: Session, bytes: number): Promise<Record<string, string>> {
  const allowed = await session.first(
    sql<{ bytes: number }>`SELECT pg_size_bytes(current_setting('maintenance_work_mem'))::float8 AS bytes`,
  )
  const kilobytes = Math.max(1024, Math.round(Math.min(bytes / 4, allowed?.bytes ?? 0) / 1024))
  return { maintenance_work_mem: `${kilobytes}kB`, max_parallel_maintenance_workers: '0' }
}

/**
 * Looks at the first sealed partition above a block, and has it sealed again if later writes have made that worth it.
 * Returns its first block, or undefined if there is none.
 */
export async function reviewNextSealed(session: Session, chain: string, above: number): Promise<number | undefined> {
  const next = await session.kysely
    .selectFrom('internal.partitions')
    .select('first_block')
    .where('chain', '=', chain)
    .where('first_block', '>', above)
    .where('sealed_at', 'is not', null)
    .orderBy('first_block')
    .limit(1)
    .executeTakeFirst()
  if (next) await unsealIfGrown(session, chain, next.first_block)
  return next?.first_block
}

async function unsealIfGrown(session: Session, chain: string, first: number): Promise<void> {
  await session.rows(sql`
    UPDATE internal.partitions SET sealed_at = NULL WHERE chain = ${chain} AND first_block = ${first}
      AND ${await indexBytesOf(session, chain, first)}::float8 > sealed_index_bytes * ${GROWTH_WORTH_SEALING}::float8`)
}
