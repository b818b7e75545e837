import { type RawBuilder, sql } from 'kysely'
import type { Session } from '../database.js'
import { runStatements } from './plugin-transaction.js'

export interface TableState {
  name: string
  isTable: boolean
  hasKey: boolean
  /** Whether it has the triggers of the undo log, which also tell that a plugin has filled it. */
  isLogged: boolean
}

/** The oids of the relations of `app` that have these names. */
export const inApp = (names: string[]): RawBuilder<unknown> =>
  sql`SELECT oid FROM pg_class WHERE relnamespace = to_regnamespace('app') AND relname = ANY (${names})`

/** The same with all their partitions. */
export const withPartitions = (names: string[]): RawBuilder<unknown> =>
  sql`SELECT oid FROM (${inApp(names)}) named UNION SELECT relid FROM (${inApp(names)}) named, pg_partition_tree(oid)`

/** Those of the names that exist in `app`. */
export function inspectTables(session: Session, names: string[]): Promise<TableState[]> {
  return session.rows(sql<TableState>`
    SELECT relname AS name, relkind IN ('r', 'p') AND NOT relispartition AS "isTable",
      EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p') AS "hasKey",
      EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = 'shipgraph_undo') AS "isLogged"
    FROM pg_class c WHERE oid IN (${inApp(names)})`)
}

/** Whether one of the names, without a schema, means a relation. */
export async function isAnyOnPath(session: Session, names: string[]): Promise<boolean> {
  const found = await session.rows(sql`
    SELECT FROM unnest(${names}::text[]) name WHERE to_regclass(quote_ident(name)) IS NOT NULL`)
  return found.length > 0
}

/**
 * Gives the tables what an undo needs, where they lack it. An undo goes row by row, so the foreign keys among them must
 * be able to wait for its end. They are still checked at once for everybody else.
 */
export async function equipTables(session: Session, names: string[]): Promise<void> {
  const statements = await session.rows(sql<{ statement: string }>`
    SELECT format(
      'CREATE TRIGGER %I %s ON %s FOR EACH %s WHEN (current_setting(%L, true) <> %L) EXECUTE FUNCTION %s',
      name, events, c.oid::regclass, level, 'shipgraph.undo_block', '', 'internal.log_for_undo()') AS statement
    FROM pg_class c, (VALUES
      ('shipgraph_undo', 'AFTER INSERT OR UPDATE OR DELETE', 'ROW'),
      ('shipgraph_undo_truncate', 'BEFORE TRUNCATE', 'STATEMENT')) wanted (name, events, level)
    WHERE c.oid IN (${withPartitions(names)}) AND (level = 'STATEMENT' OR NOT relispartition)
      AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = name)
    UNION ALL
    SELECT format('ALTER TABLE %s ALTER CONSTRAINT %I DEFERRABLE', conrelid::regclass, conname) FROM pg_constraint
    WHERE contype = 'f' AND NOT condeferrable AND conparentid = 0
      AND conrelid IN (${withPartitions(names)}) AND confrelid IN (${withPartitions(names)})`)
  if (statements.length > 0) await limitLockWaits(session)
  await runStatements(session, statements)
}

/** While a statement waits for a table, every reader of that table waits behind it. So it soon lets go. */
export async function limitLockWaits(session: Session): Promise<void> {
  await session.rows(sql`SET LOCAL lock_timeout = '300ms'`)
}
