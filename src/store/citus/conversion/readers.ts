// Postgres lets the reader of a view use its owner's rights. Citus does not: it sends each worker a statement on the
// tables under the view, as the reader. So whoever may read our views is let into the tables that hold the same data.

import { sql } from 'kysely'
import type { Session } from '../../database.js'
import { oidsOf, runEach, runListed, TABLES } from './steps.js'

/** What last_whole_block reads. It tells only how far each chain is. */
const BOOKKEEPING = ['shards', 'shard_marks', 'history_marks', 'chain_facts', 'partitions']
const NEEDS = {
  'public.blocks': [],
  'public.transactions': [],
  'public.table_deltas': [],
  'public.actions': ['actions'],
  'public.account_actions': ['actions', 'account_blocks'],
}

const READERS = sql`LATERAL (
  SELECT coalesce(rolname, 'public') AS reader FROM aclexplode(nullif(relacl, '{}'))
  LEFT JOIN pg_roles ON pg_roles.oid = grantee WHERE privilege_type = 'SELECT' AND grantee <> relowner) readers`

/** Each role that reads history, with the tables that it has yet to be given. */
export function listLackingReaders(session: Session): Promise<{ role: string; tables: string[] }[]> {
  return session.rows(sql`
    SELECT quote_ident(reader) AS role, array_agg(DISTINCT needed) AS tables
    FROM jsonb_each(${JSON.stringify(NEEDS)}::jsonb) needs (relation, more) JOIN pg_class ON oid = relation::regclass,
      ${READERS}, LATERAL (
        SELECT 'internal.' || jsonb_array_elements_text(more || ${JSON.stringify(BOOKKEEPING)}::jsonb)
        UNION ALL SELECT coalesce(to_regclass('internal.sharded'), to_regclass('internal.unsharded'))::text
      ) tables (needed)
    WHERE NOT (has_table_privilege(reader, needed, 'SELECT') AND has_schema_privilege(reader, 'internal', 'USAGE'))
    GROUP BY reader ORDER BY reader`)
}

export async function admitReaders(session: Session): Promise<void> {
  const readers = await listLackingReaders(session)
  if (readers.length === 0) return
  // With the use of the schema, a reader could put these on a table of its own, and so write as their owner.
  await runListed(
    session,
    sql`SELECT format('REVOKE EXECUTE ON FUNCTION %s FROM PUBLIC', oid::regprocedure) FROM pg_proc
      WHERE pronamespace = 'internal'::regnamespace AND prosecdef AND prorettype = 'trigger'::regtype`,
  )
  for (const { role, tables } of readers) {
    const grants = tables.map((table) => `GRANT SELECT ON ${table} TO ${role}`)
    await runEach(session, [`GRANT USAGE ON SCHEMA internal TO ${role}`, ...grants])
  }
}

/** Such as "analyst (app.sent)": who reads history only through a view of the operator's, which may hide some of it. */
export async function listReadersOfOwnViews(session: Session): Promise<string[]> {
  const found = await session.rows(sql<{ name: string }>`
    WITH RECURSIVE above (id, base) AS (
      SELECT oid, oid FROM pg_class WHERE oid = ANY (${Object.keys(NEEDS)}::regclass[] || ${oidsOf(TABLES)})
      UNION SELECT ev_class, base FROM above
      JOIN pg_depend ON (classid, refclassid, refobjid) = ('pg_rewrite'::regclass, 'pg_class'::regclass, id)
      JOIN pg_rewrite rule ON rule.oid = objid JOIN pg_class view ON view.oid = ev_class AND relkind = 'v'
      WHERE ev_class <> ALL (${Object.keys(NEEDS)}::regclass[]))
    SELECT DISTINCT format('%I (%s)', reader, id::regclass) AS name FROM above JOIN pg_class ON oid = id, ${READERS}
    WHERE relnamespace <> 'internal'::regnamespace AND NOT has_table_privilege(reader, base, 'SELECT') ORDER BY 1`)
  return found.map(({ name }) => name)
}
