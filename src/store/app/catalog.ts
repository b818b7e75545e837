import { sql } from 'kysely'
import type { Database, Session } from '../database.js'
import { readSources, type Sources } from './sources.js'
import { IN_APP } from './triggers.js'
import { type AppType, readTypes } from './types.js'

export interface AppColumn {
  name: string
  comment: string | null
  type: AppType
  isNullable: boolean
  /** As declared. Postgres does not hold an array to them. */
  dimensions: number
}

export interface ForeignKey {
  /** Its oid, which tells the older of two. */
  age: number
  comment: string | null
  columns: string[]
  /** The name of a table in `app`. */
  target: string
  targetColumns: string[]
  /** Whether each row whose columns are not null is sure to find its target. */
  isSure: boolean
}

/** A table, view, materialized view or foreign table of the schema `app`. */
export interface AppTable {
  name: string
  kind: string
  comment: string | null
  /** Whether our role may read it, or some of its columns. */
  isReadable: boolean
  /** Whether it is a view that ends in an ORDER BY. */
  isSorted: boolean
  /** Those that our role may read. */
  columns: AppColumn[]
  /** The sets of columns that are unique, the primary key first. */
  keys: { columns: string[]; isPrimary: boolean }[]
  foreignKeys: ForeignKey[]
  sources: Sources
}

type TableRow = Omit<AppTable, 'columns' | 'sources'> & {
  oid: number
  columns: (Omit<AppColumn, 'type'> & { type: number })[]
}

const IS_SERVED = sql`c.oid = ANY (${IN_APP}) AND relkind IN ('r', 'p', 'v', 'm', 'f')`
/** The catalogue may have no statistics yet, and a scan of it would grow with our partitions. */
const BEGIN_READING = `BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
  SET LOCAL jit = off; SET LOCAL enable_seqscan = off; SET LOCAL statement_timeout = '30s'`

/** The names of what is in `app`, whether or not our role may read it. */
export async function listAppTables(session: Session): Promise<string[]> {
  const rows = await session.rows(sql<{ name: string }>`
    SELECT relname AS name FROM pg_class c WHERE ${IS_SERVED} ORDER BY 1`)
  return rows.map(({ name }) => name)
}

/** The oldest come first. It reads only the catalogue, and so waits for no lock on any of them. */
export async function readAppTables(database: Database): Promise<AppTable[]> {
  if ((await listAppTables(database)).length === 0) return []
  return database.transaction(readAppTablesIn, BEGIN_READING)
}

export async function readAppTablesIn(snapshot: Session): Promise<AppTable[]> {
  const tables = await readTables(snapshot)
  const typeOf = await readTypes(
    snapshot,
    tables.flatMap(({ columns }) => columns.map(({ type }) => type)),
  )
  const sourcesOf = await readSources(
    snapshot,
    tables.map(({ oid }) => oid),
  )
  return tables.map(({ oid, columns, ...table }) => ({
    ...table,
    columns: columns.map((column) => ({ ...column, type: typeOf(column.type) })),
    sources: sourcesOf(oid),
  }))
}

const namesOf = (table: string, numbers: string) =>
  sql.raw(`ARRAY(
    SELECT (SELECT attname FROM pg_attribute WHERE attrelid = ${table} AND attnum = number)
    FROM unnest(${numbers}) number)`)

const readTables = (session: Session): Promise<TableRow[]> =>
  session.rows(sql<TableRow>`
    SELECT oid, relname AS name, obj_description(oid, 'pg_class') AS comment,
      CASE relkind WHEN 'v' THEN 'view' WHEN 'm' THEN 'materialized view' ELSE 'table' END AS kind,
      has_schema_privilege(relnamespace, 'USAGE') AND has_any_column_privilege(oid, 'SELECT') AS "isReadable",
      -- In a parse tree, the outermost query's clause comes after those of its subqueries.
      relkind = 'v' AND (SELECT split_part(ev_action::text, ' :sortClause ', -1) LIKE '(%'
        FROM pg_rewrite WHERE ev_class = c.oid AND rulename = '_RETURN') AS "isSorted",
      to_json(ARRAY(
        SELECT json_build_object('name', attname, 'comment', col_description(c.oid, attnum), 'type', atttypid::bigint,
          'isNullable', NOT attnotnull OR relkind = 'f', 'dimensions', attndims)
        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
          AND has_column_privilege(c.oid, attnum, 'SELECT') ORDER BY attnum)) AS columns,
      to_json(ARRAY(
        SELECT json_build_object('isPrimary', indisprimary,
          'columns', ${namesOf('c.oid', '(indkey::smallint[])[0:indnkeyatts - 1]')})
        FROM pg_index WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
        ORDER BY indisprimary DESC, indexrelid)) AS keys,
      to_json(ARRAY(
        SELECT json_build_object('age', k.oid::bigint, 'comment', obj_description(k.oid, 'pg_constraint'),
          'columns', ${namesOf('c.oid', 'conkey')}, 'targetColumns', ${namesOf('confrelid', 'confkey')},
          'target', target.relname, 'isSure', convalidated AND NOT target.relrowsecurity)
        FROM pg_constraint k, LATERAL (SELECT * FROM pg_class WHERE oid = confrelid OFFSET 0) target
        WHERE conrelid = c.oid AND contype = 'f' AND conparentid = 0 AND target.relnamespace = c.relnamespace
        ORDER BY k.oid)) AS "foreignKeys"
    FROM pg_class c WHERE ${IS_SERVED} ORDER BY oid`)
