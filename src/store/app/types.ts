import { sql } from 'kysely'
import type { Session } from '../database.js'
import { readLinked } from './linked.js'

/** A Postgres type. A domain is given as the type under it. */
export interface AppType {
  schema: string
  name: string
  /** A type that our role may not name is 'other'. */
  kind: 'enum' | 'range' | 'citext' | 'other'
  isDomain?: boolean
  /** Set for an array. */
  item?: AppType
  /** Set for a composite. */
  fields?: { name: string; type: AppType }[]
}

interface TypeRow extends Pick<AppType, 'schema' | 'name' | 'kind'> {
  oid: number
  base: number | null
  item: number | null
  fields: { name: string; type: number }[] | null
}

/** The function that it returns gives each of these types by its oid. */
export async function readTypes(session: Session, oids: number[]): Promise<(oid: number) => AppType> {
  const read = (oids: number[]): Promise<TypeRow[]> =>
    session.rows(sql<TypeRow>`
      SELECT oid, (SELECT nspname FROM pg_namespace WHERE oid = typnamespace) AS schema, typname AS name,
        CASE WHEN NOT has_schema_privilege(typnamespace, 'USAGE') THEN 'other'
          WHEN typtype = 'e' THEN 'enum' WHEN typtype IN ('r', 'm') THEN 'range'
          WHEN typname = 'citext' AND typtype = 'b' THEN 'citext' ELSE 'other' END AS kind,
        nullif(typbasetype, 0) AS base,
        (SELECT oid FROM pg_type i WHERE i.oid = t.typelem AND i.typarray = t.oid) AS item,
        (SELECT json_agg(json_build_object('name', attname, 'type', atttypid::bigint) ORDER BY attnum)
         FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped) AS fields
      FROM pg_type t WHERE oid = ANY (${oids}::oid[])`)
  const rows = await readLinked(oids, read, ({ base, item, fields }) =>
    [base ?? [], item ?? [], fields?.map(({ type }) => type) ?? []].flat(),
  )
  return function typeOf(oid): AppType {
    const { schema, name, kind, base, item, fields } = rows.get(oid) as TypeRow
    if (base) return { ...typeOf(base), isDomain: true }
    const inner = fields?.map(({ name, type }) => ({ name, type: typeOf(type) }))
    return { schema, name, kind, ...(item && { item: typeOf(item) }), ...(inner && { fields: inner }) }
  }
}
