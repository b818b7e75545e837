// An operator may add indexes and triggers to a plugin's tables, and expects them to outlast a rebuild. Those that the
// old version's setup made must not, since the new version may do without them. So a build notes what its setup makes.

import { type RawBuilder, sql } from 'kysely'
import type { Session } from '../database.js'
import { inApp } from './owned-tables.js'

export interface Addition {
  /** As in 'the index by_total of sent'. */
  label: string
  /** Makes it on the table of that name in the other schema. */
  statement: string
}

/** The indexes and triggers of the tables, but for those of constraints and those of shipgraph. */
const additionsOf = (tables: RawBuilder<unknown>): RawBuilder<unknown> => sql`
  SELECT a.*, t.oid AS relation, t.relname, format('the %s %I of %I', kind, name, t.relname) AS label
  FROM pg_class t, LATERAL (
    SELECT 'index', c.tableoid, c.oid, c.relname, pg_get_indexdef(c.oid), 'O'::"char",
      concat(indisunique, substring(pg_get_indexdef(c.oid) FROM ' USING .*'))
    FROM pg_index JOIN pg_class c ON c.oid = indexrelid
    WHERE indrelid = t.oid AND indisvalid
      AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = c.oid AND contype <> 'f')
    UNION ALL
    SELECT 'trigger', g.tableoid, g.oid, tgname, pg_get_triggerdef(g.oid), tgenabled, NULL
    FROM pg_trigger g JOIN pg_proc p ON p.oid = tgfoid
    WHERE tgrelid = t.oid AND NOT tgisinternal AND pronamespace <> 'internal'::regnamespace
  ) a (kind, class, oid, name, definition, firing, shape)
  WHERE t.oid IN (${tables})`

/** The labels of the indexes and triggers that these tables of `app` have. */
export async function listAdditions(session: Session, tables: string[]): Promise<string[]> {
  const rows = await session.rows(sql<{ label: string }>`SELECT label FROM (${additionsOf(inApp(tables))}) a`)
  return rows.map(({ label }) => label)
}

/**
 * What the tables of `app` have, and their namesakes in the schema lack though they have the columns for it.
 * The search path must be empty.
 */
export function findLackingAdditions(session: Session, tables: string[], schema: string): Promise<Addition[]> {
  const namesakes = sql`SELECT to_regclass(format('%I.%I', ${schema}::text, name)) FROM unnest(${tables}::text[]) name`
  return session.rows(sql<Addition>`
    SELECT label, concat(
      regexp_replace(definition, ' ON (ONLY )?app\\.', ' ON ' || ${schema} || '.'),
      CASE WHEN firing <> 'O' THEN format('; ALTER TABLE %s %s TRIGGER %I', copy,
        CASE firing WHEN 'D' THEN 'DISABLE' WHEN 'A' THEN 'ENABLE ALWAYS' ELSE 'ENABLE REPLICA' END, name) END
    ) AS statement
    FROM (${additionsOf(inApp(tables))}) present, to_regclass(format('%I.%I', ${schema}::text, relname)) copy
    WHERE copy IS NOT NULL
      AND NOT EXISTS (
        SELECT FROM (${additionsOf(namesakes)}) made
        WHERE made.label = present.label OR (made.relation = copy AND made.shape = present.shape))
      AND NOT EXISTS (
        SELECT FROM pg_depend JOIN pg_attribute used ON attrelid = refobjid AND attnum = refobjsubid
        WHERE classid = present.class AND objid = present.oid AND refobjid = present.relation
          AND attname NOT IN (SELECT attname FROM pg_attribute WHERE attrelid = copy))
    ORDER BY label`)
}
