import { sql } from 'kysely'
import { isDistributed, onEachShard, shardsCalled } from '../citus/layout.js'
import type { Session } from '../database.js'

/** The bytes of a table or an index. */
export interface Files {
  /** All but its indexes. */
  rows: number
  indexes: number
  /** Its own pages, without the maps of them and the long values. */
  pages: number
}

export const NO_FILES: Files = { rows: 0, indexes: 0, pages: 0 }

/** The columns of `Files`, for the row `c` of pg_class. */
export const FILES = sql`
  coalesce(pg_table_size(c.oid), 0)::float8 AS rows, coalesce(pg_indexes_size(c.oid), 0)::float8 AS indexes,
  coalesce(pg_relation_size(c.oid), 0)::float8 AS pages`

/** Measures those tables or indexes of the schema `partitions` that exist, on whichever servers they lie. */
export async function readFiles(session: Session, names: string[]): Promise<Map<string, Files>> {
  const parts = (await isDistributed(session))
    ? onEachShard(
        session,
        'name name, rows float8, indexes float8, pages float8',
        sql`SELECT name, ${FILES} FROM (${shardsCalled(names)}) c`,
      )
    : sql`SELECT relname AS name, ${FILES} FROM pg_class c
        WHERE relnamespace = 'partitions'::regnamespace AND relname = ANY (${names}::name[])`
  const found = await session.rows(sql<Files & { name: string }>`
    SELECT name, sum(rows) AS rows, sum(indexes) AS indexes, sum(pages) AS pages FROM (${parts}) parts GROUP BY name`)
  return new Map(found.map(({ name, ...files }) => [name, files]))
}
