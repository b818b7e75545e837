// Postgres cannot build an index of a partitioned table without blocking its writers. So such an index is only
// declared, with ON ONLY, on a whole table or on a chain's part of it. That reads no rows. The janitor then builds it
// for each partition (`index-builds.ts`), and from then on a new partition gets it at once.
//
// The catalogue is the only record: whoever declares an index has nothing else to do.

import { type RawBuilder, sql } from 'kysely'
import { isLockWait } from '../../postgres/migrations.js'
import { withAdvice } from '../../runtime/problems.js'
import { alterHistory } from '../citus/alter-history.js'
import { declareChainIndex, dropChainIndex, listChainIndexes } from '../citus/chain-indexes.js'
import { isDistributed } from '../citus/layout.js'
import type { Database, Session } from '../database.js'
import { PARTITIONED, type PartitionedTable, partitionName, runWithShortLockWait } from './partitions.js'
import { forgetSizes } from './sizes.js'

/** A whole table or, with `chain`, that chain's part of it. */
export interface IndexParent {
  table: PartitionedTable
  chain?: string
}

export interface DeclaredIndex {
  name: string
  /** Whether every partition has it. */
  isBuilt: boolean
}

function placeOf({ table, chain }: IndexParent): { schema: string; name: string } {
  const whole = PARTITIONED.find(({ name }) => name === table)
  return whole && chain === undefined ? whole : { schema: 'partitions', name: partitionName(table, chain ?? '') }
}

/** The partitions of blocks under the table of an index, given as a row of pg_index, that do not have it attached. */
export const leavesLacking = (index: RawBuilder<unknown>): RawBuilder<unknown> => sql`
  WITH RECURSIVE tree (table_id, index_id) AS (
    SELECT ${index}.indrelid, ${index}.indexrelid
    UNION ALL
    SELECT child.inhrelid, (
      SELECT indexrelid FROM pg_index JOIN pg_inherits ON inhrelid = indexrelid
      WHERE indrelid = child.inhrelid AND inhparent = tree.index_id)
    FROM tree JOIN pg_inherits child ON child.inhparent = tree.table_id
  )
  SELECT table_id FROM tree JOIN pg_class ON oid = table_id WHERE index_id IS NULL AND relkind = 'r'`

/** Those that were declared on the parent itself. A chain that has no partition yet has none. */
export async function listDeclaredIndexes(session: Session, parent: IndexParent): Promise<DeclaredIndex[]> {
  if (parent.chain === undefined || !(await isDistributed(session))) return listOn(session, parent)
  const built = (await listOn(session, { table: parent.table })).flatMap(({ name, isBuilt }) => (isBuilt ? name : []))
  const claimed = await listChainIndexes(session, parent.chain, parent.table)
  return claimed.map(({ name, index }) => ({ name, isBuilt: built.includes(index) }))
}

function listOn(session: Session, parent: IndexParent): Promise<DeclaredIndex[]> {
  const { schema, name } = placeOf(parent)
  // to_regclass would fail for a role that only reads, and has no USAGE on the schema of the partitions.
  const table = sql`SELECT oid FROM pg_class
    WHERE relname = ${name} AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = ${schema})`
  // Postgres leaves an index invalid for good if the last partition to lack it is dropped.
  return session.rows(sql<DeclaredIndex>`
    SELECT relname AS name, CASE WHEN indisvalid THEN true ELSE NOT EXISTS (${leavesLacking(sql`i`)}) END AS "isBuilt"
    FROM pg_index i JOIN pg_class ON oid = indexrelid
    WHERE indrelid = (${table}) AND NOT relispartition`)
}

/** `shape` is what follows the table's name in the definition. Returns the name that the index has in Postgres. */
export async function declareIndex(
  database: Database,
  parent: IndexParent,
  index: string,
  shape: string,
): Promise<string> {
  if (parent.chain !== undefined && (await isDistributed(database)))
    return declareChainIndex(database, placeOf({ table: parent.table }), { chain: parent.chain, name: index }, shape)
  const { schema, name } = placeOf(parent)
  const table = sql`ONLY ${sql.id(schema, name)}`
  await alterIndexes(database, table, sql`CREATE INDEX IF NOT EXISTS ${sql.id(index)} ON ${table} ${sql.raw(shape)}`)
  return index
}

/** Drops it from every partition at once. */
export async function dropDeclaredIndex(database: Database, parent: IndexParent, index: string): Promise<void> {
  const { schema, name } = placeOf(parent)
  if (parent.chain !== undefined && (await isDistributed(database)))
    return dropChainIndex(database, { chain: parent.chain, name: index })
  await alterIndexes(database, sql.id(schema, name), sql`DROP INDEX IF EXISTS ${sql.id(schema, index)}`)
  await forgetSizes(database, parent.chain)
}

/**
 * Runs quick statements that lock a table, and fails if a reader is long in the way. A backfill's transactions
 * overlap, and autovacuum gives way only after a second. So a second try first waits for those, with a lock that holds
 * up no reader.
 */
export async function alterIndexes(
  database: Database,
  table: RawBuilder<unknown>,
  ...statements: RawBuilder<unknown>[]
): Promise<void> {
  if (await isDistributed(database)) {
    return alterHistory(database, async (transaction) => {
      for (const statement of statements) await transaction.rows(statement)
    })
  }
  const statement = sql.join(statements, sql`;`)
  try {
    await runWithShortLockWait(database, statement)
  } catch (error) {
    if (!isLockWait(error)) throw error
    await runWithShortLockWait(database, statement, table).catch((error) => {
      throw isLockWait(error) ? withAdvice(error, 'let the long transaction in pg_stat_activity end, or end it') : error
    })
  }
}
