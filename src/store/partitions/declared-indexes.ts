// Postgres cannot build an index of a partitioned table without blocking its writers. So such an index is only
// declared, with ON ONLY, on a whole table or on a chain's part of it. That reads no rows. A partition that is attached
// later gets the index at once, and the janitor builds it for the older ones (`index-builds.ts`).
//
// The catalogue is the only record: whoever declares an index has nothing else to do.

import { type RawBuilder, sql } from 'kysely'
import type { Database, Session } from '../database.js'
import { PARTITIONED, type PartitionedTable, partitionName, runWithShortLockWait } from './partitions.js'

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
export function listDeclaredIndexes(session: Session, parent: IndexParent): Promise<DeclaredIndex[]> {
  const { schema, name } = placeOf(parent)
  // Postgres leaves an index invalid for good if the last partition to lack it is dropped.
  return session.rows(sql<DeclaredIndex>`
    SELECT relname AS name, CASE WHEN indisvalid THEN true ELSE NOT EXISTS (${leavesLacking(sql`i`)}) END AS "isBuilt"
    FROM pg_index i JOIN pg_class ON oid = indexrelid
    WHERE indrelid = to_regclass(format('%I.%I', ${schema}::text, ${name}::text)) AND NOT relispartition`)
}

/** `shape` is what follows the table's name in the definition. This fails if a writer is long in the way. */
export async function declareIndex(
  database: Database,
  parent: IndexParent,
  index: string,
  shape: string,
): Promise<void> {
  const { schema, name } = placeOf(parent)
  await runWithShortLockWait(
    database,
    sql`CREATE INDEX IF NOT EXISTS ${sql.id(index)} ON ONLY ${sql.id(schema, name)} ${sql.raw(shape)}`,
  )
}

/** Drops it from every partition at once. This fails if a reader or a writer is long in the way. */
export async function dropDeclaredIndex(database: Database, parent: IndexParent, index: string): Promise<void> {
  await runWithShortLockWait(database, sql`DROP INDEX IF EXISTS ${sql.id(placeOf(parent).schema, index)}`)
}
