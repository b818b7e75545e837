import { type RawBuilder, sql } from 'kysely'
import type { Session } from '../../database.js'
import { runListed } from './steps.js'

const ROLE = sql`coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC')`

const ofTable = (name: string | null): RawBuilder<unknown> => sql`
  SELECT acl, columns FROM pg_class c, LATERAL (
    SELECT relacl, '' UNION ALL SELECT attacl, format('(%I)', attname) FROM pg_attribute WHERE attrelid = c.oid
  ) lists (acl, columns)
  WHERE c.oid = ${name}::regclass`

const ofSchema = (name: string | null): RawBuilder<unknown> =>
  sql`SELECT nspacl AS acl, '' AS columns FROM pg_namespace WHERE oid = ${name}::regnamespace`

/** Leaves other roles just the privileges on `to` that they have on `from`, if that is given. */
export function copyGrants(
  session: Session,
  kind: 'TABLE' | 'SCHEMA',
  from: string | undefined,
  to: string,
): Promise<void> {
  const grantsOn = (name: string | undefined): RawBuilder<unknown> => sql`
    FROM (${(kind === 'TABLE' ? ofTable : ofSchema)(name ?? null)}) lists, aclexplode(nullif(acl, '{}'))
    WHERE ${ROLE} <> quote_ident(current_user)`
  const object = sql`${`${kind} ${to}`}::text`
  return runListed(
    session,
    sql`SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', ${object}, ${ROLE}) ${grantsOn(to)}
      UNION ALL
      SELECT format('GRANT %s ON %s TO %s %s', string_agg(privilege_type || columns, ', '), ${object}, ${ROLE},
        CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END) ${grantsOn(from)} GROUP BY grantee, is_grantable`,
  )
}
