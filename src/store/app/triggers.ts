import { sql } from 'kysely'
import { isLockWait } from '../../postgres/migrations.js'
import { announce } from '../changes/changes.js'
import type { Database } from '../database.js'

/** Named like a relation when the tables of the schema `app` may have been made, altered or dropped. */
export const APP_SCHEMA = 'app'

/** The oids of all that is in `app`. pg_class has no index by schema, and grows with our partitions. */
export const IN_APP = sql`ARRAY(
  SELECT objid FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = to_regnamespace('app')::oid
    AND classid = 'pg_class'::regclass)`

/** The triggers that announce the changes of the pg_class row `c`. A role may be unable to name their function. */
export const ANNOUNCERS = sql`pg_trigger WHERE tgrelid = c.oid AND tgname = 'shipgraph_announce'
  AND (SELECT proname FROM pg_proc WHERE oid = tgfoid) = 'announce_app'`

/** Writers queue behind whoever waits to make a trigger. So that wait is too short to be felt. */
const BEGIN_BRIEFLY = `BEGIN; SET LOCAL lock_timeout = '20ms'`
/** The table has been dropped or given away since it was listed. */
const GONE = ['42P01', '42501']

/**
 * Puts the trigger that wakes live queries on each table of `app` that is ours and lacks it. A table that is in use
 * is left for the next call, and is polled until then. A trigger that has been disabled stays so.
 */
export async function installAppTriggers(database: Database): Promise<void> {
  const lacking = await database.rows(sql<{ name: string }>`
    SELECT relname AS name FROM pg_class c
    WHERE oid = ANY (${IN_APP}) AND relkind IN ('r', 'p') AND pg_has_role(relowner, 'USAGE')
      AND has_schema_privilege(relnamespace, 'USAGE') AND NOT EXISTS (SELECT FROM ${ANNOUNCERS} AND tgenabled <> 'O')`)
  let installed = 0
  for (const { name } of lacking) {
    const table = sql.id('app', name)
    // ALWAYS makes it fire under session_replication_role = replica too, as bulk loads set it.
    const install = sql`
      CREATE OR REPLACE TRIGGER shipgraph_announce AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON ${table}
      FOR EACH STATEMENT EXECUTE FUNCTION internal.announce_app();
      ALTER TABLE ONLY ${table} ENABLE ALWAYS TRIGGER shipgraph_announce`
    try {
      await database.transaction((transaction) => transaction.rows(install), BEGIN_BRIEFLY)
      installed++
    } catch (error) {
      if (!isLockWait(error) && !GONE.includes((error as { code?: string }).code ?? '')) throw error
    }
  }
  if (installed > 0) await announce(database, { relations: [APP_SCHEMA] })
}

/** For whoever has changed the tables of `app`: every server then serves them at once. It can be called at any time. */
export async function publishAppTables(database: Database): Promise<void> {
  await installAppTriggers(database)
  await announce(database, { relations: [APP_SCHEMA] })
}
