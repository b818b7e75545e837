// Postgres ties a view to a table itself, and not to its name. So the views over a table that is replaced have to be
// dropped and made again, with all that was attached to them.

import { type RawBuilder, sql } from 'kysely'
import type { Session } from '../database.js'

export interface View {
  oid: number
  schema: string
  /** With its schema, and quoted. */
  name: string
  drop: string
  /** Makes it as it is, but for its grants and comments. */
  create: string
}

/** A grant, a policy or a comment, which is worth keeping if its relation and column still exist. */
export interface Attachment {
  relation: string
  column: string | null
  statement: string
  /** One that the new relation has is not overwritten. */
  yieldsTo: 'comment' | 'policy' | null
}

/** The oids of the relations, and of all the views that read them, each with how far it is from them. */
export const withViewsOver = (relations: RawBuilder<unknown>): RawBuilder<unknown> => sql`
  WITH RECURSIVE above (oid, depth) AS (
    SELECT oid, 0 FROM (${relations}) given
    UNION
    SELECT ev_class, depth + 1 FROM above
    JOIN pg_depend ON refclassid = 'pg_class'::regclass AND refobjid = above.oid AND classid = 'pg_rewrite'::regclass
    JOIN pg_rewrite r ON r.oid = objid AND ev_class <> above.oid AND rulename = '_RETURN'
    WHERE depth < 100)
  SELECT oid, max(depth) AS depth FROM above GROUP BY oid`

/** Runs `read` where the catalogue spells every name with its schema. */
export async function withFullNames<Result>(session: Session, read: () => Promise<Result>): Promise<Result> {
  const before = await session.first(sql<{ search_path: string }>`SHOW search_path`)
  await session.rows(sql`SET LOCAL search_path = pg_catalog`)
  const result = await read()
  await session.rows(sql`SELECT set_config('search_path', ${before?.search_path}, true)`)
  return result
}

/** The views among and over the relations, each after those that it reads. */
export function listViews(session: Session, relations: RawBuilder<unknown>): Promise<View[]> {
  return session.rows(sql<View>`
    SELECT c.oid, nspname AS schema, name, format('DROP %s %s', kind, name) AS drop,
      concat_ws('; ',
        format('CREATE %s %s %s AS %s %s', kind, name, 'WITH (' || array_to_string(reloptions, ', ') || ')',
          rtrim(pg_get_viewdef(c.oid), ';'), CASE relkind WHEN 'm' THEN 'WITH NO DATA' END),
        (SELECT string_agg(pg_get_indexdef(indexrelid), '; ') FROM pg_index WHERE indrelid = c.oid),
        (SELECT string_agg(pg_get_triggerdef(oid), '; ') FROM pg_trigger WHERE tgrelid = c.oid),
        (SELECT string_agg(pg_get_ruledef(oid), '; ') FROM pg_rewrite WHERE ev_class = c.oid AND rulename <> '_RETURN'),
        CASE WHEN relkind = 'm' AND relispopulated THEN 'REFRESH MATERIALIZED VIEW ' || name END) AS create
    FROM (${withViewsOver(relations)}) above JOIN pg_class c USING (oid) JOIN pg_namespace n ON n.oid = relnamespace,
      format('%I.%I', nspname, relname) name,
      concat(CASE relkind WHEN 'm' THEN 'MATERIALIZED ' END, 'VIEW') kind
    WHERE relkind IN ('v', 'm') ORDER BY depth, c.oid`)
}

/** Of the relations and the views over them. */
export function listAttachments(session: Session, relations: RawBuilder<unknown>): Promise<Attachment[]> {
  return session.rows(sql<Attachment>`
    WITH relations AS (
      SELECT c.*, c.oid::regclass::text AS relation
      FROM (${withViewsOver(relations)}) above JOIN pg_class c USING (oid)
    ), parts (oid, relation, owner, "column", acl, what, comment) AS (
      SELECT oid, relation, relowner, NULL, relacl,
        CASE relkind WHEN 'v' THEN 'VIEW ' WHEN 'm' THEN 'MATERIALIZED VIEW ' ELSE 'TABLE ' END || relation,
        obj_description(oid, 'pg_class')
      FROM relations
      UNION ALL
      SELECT oid, relation, relowner, attname::text, attacl, format('COLUMN %s.%I', relation, attname),
        col_description(oid, attnum)
      FROM relations JOIN pg_attribute ON attrelid = oid AND attnum > 0 AND NOT attisdropped)
    SELECT relation, "column", NULL AS "yieldsTo", format('GRANT %s %s ON %s TO %s %s',
      privilege_type, '(' || quote_ident("column") || ')', relation,
      coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'), CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END
    ) AS statement
    FROM parts, aclexplode(nullif(acl, '{}')) WHERE grantee <> owner
    UNION ALL
    SELECT relation, "column", 'comment', format('COMMENT ON %s IS %L', what, comment) FROM parts
    WHERE comment IS NOT NULL
    UNION ALL
    SELECT relation, NULL, NULL, format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', relation) FROM relations
    WHERE relrowsecurity
    UNION ALL
    SELECT relation, NULL, 'policy', format('CREATE POLICY %I ON %s AS %s FOR %s TO %s %s %s',
      policyname, relation, permissive, cmd, (SELECT string_agg(quote_ident(role), ', ') FROM unnest(roles) role),
      'USING (' || qual || ')', 'WITH CHECK (' || with_check || ')')
    FROM relations JOIN pg_policies ON format('%I.%I', schemaname, tablename) = relation
    UNION ALL
    SELECT relation, NULL, NULL, format('ALTER TABLE %s OWNER TO %s', relation, relowner::regrole) FROM relations
    WHERE pg_get_userbyid(relowner) <> current_user`)
}

/** Gives the relations that now have those names what the earlier ones had. */
export async function attach(session: Session, attachments: Attachment[]): Promise<void> {
  const due = await session.rows(sql<{ statement: string }>`
    SELECT statement
    FROM json_to_recordset(${JSON.stringify(attachments)})
      given (relation text, "column" text, statement text, "yieldsTo" text)
    JOIN pg_class c ON c.oid = to_regclass(relation)
    LEFT JOIN pg_attribute ON attrelid = c.oid AND attname = "column"
    WHERE ("column" IS NULL OR attnum IS NOT NULL) AND CASE "yieldsTo"
      WHEN 'comment' THEN col_description(c.oid, coalesce(attnum, 0)) IS NULL
        AND ("column" IS NOT NULL OR starts_with(statement, 'COMMENT ON ' || CASE relkind
          WHEN 'v' THEN 'VIEW' WHEN 'm' THEN 'MATERIALIZED' ELSE 'TABLE' END))
      WHEN 'policy' THEN relkind IN ('r', 'p') AND NOT EXISTS (
        SELECT FROM pg_policy
        WHERE polrelid = c.oid AND starts_with(statement, format('CREATE POLICY %I ', polname)))
      ELSE true END`)
  for (const { statement } of due) await session.rows(sql.raw(statement))
}

/** Makes a view again, without the grants that default privileges give to a new one. */
export async function createView(session: Session, { name, create }: Pick<View, 'name' | 'create'>): Promise<void> {
  await session.rows(sql.raw(create))
  const granted = await session.first(sql<{ roles: string | null }>`
    SELECT string_agg(DISTINCT coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'), ', ') AS roles
    FROM pg_class, aclexplode(nullif(relacl, '{}')) WHERE oid = ${name}::regclass AND grantee <> relowner`)
  if (granted?.roles) await session.rows(sql.raw(`REVOKE ALL ON ${name} FROM ${granted.roles}`))
}
