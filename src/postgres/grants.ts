import { sql } from 'kysely'
import { withAdvice } from '../runtime/problems.js'
import type { RawSession } from './database.js'

/**
 * Each privilege that another role than the owner has on something in our schemas. Columns count for their table. Those
 * of the many partitions are not looked at while no other role may enter their schema.
 */
const GRANTS = sql`
  WITH schemas AS (SELECT * FROM pg_namespace WHERE nspname IN ('public', 'internal', 'partitions')),
  objects (oid, kind, name, owner, acl) AS (
    SELECT c.oid, CASE relkind WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, format('%I.%I', nspname, relname), relowner,
      relacl || ARRAY(SELECT unnest(attacl) FROM pg_attribute WHERE attrelid = c.oid
        AND (nspname <> 'partitions' OR s.nspacl IS NOT NULL))
    FROM pg_class c JOIN schemas s ON s.oid = relnamespace WHERE relkind IN ('r', 'p', 'v', 'm', 'S')
    UNION ALL
    SELECT p.oid, 'ROUTINE', p.oid::regprocedure::text, proowner, proacl
    FROM pg_proc p JOIN schemas s ON s.oid = pronamespace
    UNION ALL
    SELECT oid, 'SCHEMA', nspname::text, nspowner, nspacl FROM schemas WHERE nspname <> 'public'
    UNION ALL
    SELECT oid, 'SCHEMA', 'app', nspowner, nspacl FROM pg_namespace WHERE nspname = 'app'
  ), grants AS (
    SELECT o.*, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC') AS role,
      NOT (privilege_type IN ('SELECT', 'EXECUTE') OR (kind, privilege_type) = ('SCHEMA', 'USAGE')) AS writes
    FROM objects o, aclexplode(nullif(acl, '{}')) WHERE grantee <> owner
  )`

const KEYS = 'public.api_users'

/**
 * Runs `create`, and takes back what default privileges have granted on the objects that it made. Supabase's would let
 * its anonymous role rewrite them. A role that was only to read keeps that, except for the API keys. Older objects
 * stay as they are, since their grants may be the operator's own.
 */
export async function withoutDefaultGrants(transaction: RawSession, create: () => Promise<unknown>): Promise<void> {
  if (!(await transaction.first(sql`SELECT FROM pg_default_acl LIMIT 1`))) return void (await create())
  const before = await transaction.first(sql<{ oids: string }>`
    ${GRANTS} SELECT coalesce(array_agg(oid), '{}')::text AS oids FROM objects`)
  await create()
  const revokes = await transaction.rows(sql<{ statement: string }>`
    ${GRANTS}, inherited AS (
      SELECT * FROM grants WHERE oid <> ALL (${before?.oids}::oid[]) AND owner = to_regrole(quote_ident(current_user)))
    SELECT DISTINCT format('REVOKE ALL ON %s %s FROM %s', kind, name, role) AS statement FROM inherited
    WHERE (role IN (SELECT role FROM inherited WHERE writes) OR name = ${KEYS})
      AND (kind, role) <> ('ROUTINE', 'PUBLIC')`)
  if (revokes.length > 0) await transaction.rows(sql.raw(revokes.map(({ statement }) => statement).join('; ')))
}

/**
 * Runs `create`, and lets the roles that may read `like` read the tables and views that it made. Otherwise an upgrade
 * would lock out a role that was granted ALL TABLES to serve the API.
 */
export async function withReadersOf(
  transaction: RawSession,
  like: string,
  create: () => Promise<unknown>,
): Promise<void> {
  const relations = sql`FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
    WHERE nspname IN ('public', 'internal') AND relkind IN ('r', 'p', 'v')`
  const before = await transaction.first(sql<{ oids: string; readers: string | null }>`
    SELECT ARRAY(SELECT pg_class.oid ${relations})::text AS oids,
      string_agg(DISTINCT coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'), ', ') AS readers
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace, aclexplode(nullif(relacl, '{}'))
    WHERE nspname || '.' || relname = ${like} AND privilege_type = 'SELECT' AND grantee <> relowner`)
  await create()
  if (!before?.readers) return
  const made = await transaction.rows(sql<{ name: string }>`
    SELECT format('%I.%I', nspname, relname) AS name ${relations}
      AND pg_class.oid <> ALL (${before.oids}::oid[]) AND relowner = to_regrole(quote_ident(current_user))`)
  if (made.length > 0)
    await transaction.rows(sql.raw(`GRANT SELECT ON ${made.map(({ name }) => name)} TO ${before.readers}`))
}

/** A role that can change our data, or read the API keys. */
export interface UnsafeGrant {
  role: string
  writes: boolean
  /** Takes just that away, and leaves the role what else it may read. */
  revoke: string
}

/** `relations` are ours in `public`, which may hold the tables of others too. Our own role is left out. */
export function unsafeGrants(session: RawSession, relations: string[]): Promise<UnsafeGrant[]> {
  const ours = sql`name NOT LIKE 'public.%' OR name = ANY (${relations}) OR oid IN (
    SELECT objid FROM pg_depend
    WHERE classid = 'pg_class'::regclass AND refobjid IN (SELECT oid FROM objects WHERE name = ${KEYS}))`
  return session.rows(sql<UnsafeGrant>`
    ${GRANTS}, found AS (
      SELECT role, writes, kind, name = ${KEYS} AS is_keys, name LIKE 'public.%' OR kind = 'SCHEMA' AS is_named, name
      FROM grants WHERE (writes OR name = ${KEYS}) AND (${ours}) AND name <> 'app'
        AND role NOT IN (quote_ident(current_user), quote_ident(session_user))
    ), statements AS (
      SELECT role, bool_or(writes) AS writes, format('REVOKE %s ON %s %s FROM %s',
        CASE WHEN is_keys OR kind = 'SEQUENCE' THEN 'ALL' WHEN kind = 'SCHEMA' THEN 'CREATE'
          ELSE 'INSERT, UPDATE, DELETE, TRUNCATE, REFERENCES, TRIGGER'
            || CASE WHEN current_setting('server_version_num')::integer >= 170000 THEN ', MAINTAIN' ELSE '' END END,
        CASE WHEN is_named THEN kind ELSE format('ALL %sS IN SCHEMA', kind) END,
        string_agg(DISTINCT CASE WHEN is_named THEN name ELSE split_part(name, '.', 1) END, ', '), role) AS statement
      FROM found GROUP BY role, kind, is_keys, is_named
    )
    SELECT role, bool_or(writes) AS writes, string_agg(statement, '; ' ORDER BY statement) AS revoke
    FROM statements GROUP BY role ORDER BY role`)
}

/** Names at once all that the first migration needs, where Postgres would name one thing at each try. */
export async function requireCreatePrivileges(session: RawSession): Promise<void> {
  const missing = await session.rows(sql<{ object: string; statement: string }>`
    SELECT object, format('GRANT %s ON %s TO %I', privileges, object, current_user) AS statement FROM (VALUES
      ('CREATE', format('DATABASE %I', current_database()), has_database_privilege(current_database(), 'CREATE')),
      ('USAGE, CREATE', 'SCHEMA public', has_schema_privilege(to_regnamespace('public'), 'USAGE')
        AND has_schema_privilege(to_regnamespace('public'), 'CREATE'))
    ) needed (privileges, object, held) WHERE NOT held`)
  if (missing.length === 0) return
  const error = new Error(`permission denied to create tables in ${missing.map(({ object }) => object).join(' and ')}`)
  const grants = missing.map(({ statement }) => statement).join('; ')
  throw withAdvice(Object.assign(error, { code: '42501' }), `have an administrator run: ${grants}`)
}
