import type { AppColumn } from '../../store/app/catalog.js'
import type { AppType } from '../../store/app/types.js'
import { type ColumnType, TYPES } from '../model/column-types.js'
import { exactJson, identifier } from '../sql/app-tables.js'

/** How a column of any Postgres type is served. */
export interface Reading {
  type: ColumnType
  /** The casts that make it a type which the compiler can compare and sort. */
  casts: string[]
  /** The same, where casts will not do. */
  convert?(value: string): string
}

const asText = (value: string): string => `(to_json(${value}) #>> '{}')`
/** It compares as its own type, and is shown as Postgres writes it in JSON. */
const written = (sql: string, more?: Partial<ColumnType>): ColumnType => ({
  scalar: 'String',
  sql,
  shown: asText,
  ...more,
})
const ordered = (sql: string): ColumnType => written(sql, { isOrdered: true })
const time = (sql: string): ColumnType => written(sql, { isOrdered: true, fromTime: (time) => `(${time})::${sql}` })
const float = (sql: string): ColumnType => ({ ...TYPES.float, sql })
const bigint = { ...TYPES.decimal, sql: 'bigint' }

const BUILT_IN = new Map<string, ColumnType>([
  ['bool', TYPES.boolean],
  ['int2', TYPES.integer],
  ['int4', TYPES.integer],
  ['int8', bigint],
  ['numeric', TYPES.decimal],
  ['float4', float('real')],
  ['float8', float('float8')],
  ['text', TYPES.text],
  ['varchar', TYPES.text],
  ['bpchar', { ...TYPES.text, sql: 'bpchar' }],
  ['uuid', TYPES.uuid],
  ['jsonb', TYPES.json],
  ['bytea', { ...TYPES.bytes, input: (value) => `\\x${value.replace(/^\\x/, '')}` }],
  ['timestamptz', TYPES.time],
  ...['timestamp', 'date', 'time', 'timetz'].map((name) => [name, time(name)] as const),
  ...['interval', 'inet', 'pg_lsn'].map((name) => [name, ordered(name)] as const),
  ['cidr', ordered('inet')],
  ...['macaddr', 'macaddr8', 'varbit'].map((name) => [name, written(name)] as const),
  ['bit', written('varbit')],
])
const BY_KIND = { enum: ordered, citext: ordered, range: written, other: undefined }
const AS_NUMERIC = new Map([
  ['money', ['numeric']],
  ['oid', ['bigint', 'numeric']],
  ['xid8', ['text', 'numeric']],
])

const builtInName = ({ schema, name }: AppType): string => (schema === 'pg_catalog' ? name : '')
const sqlName = ({ schema, name }: AppType): string => `${identifier(schema)}.${identifier(name)}`
const isJson = (type: AppType): boolean => ['json', 'jsonb'].includes(builtInName(type))

export function readingOf({ type, dimensions }: Pick<AppColumn, 'type' | 'dimensions'>): Reading {
  const { item, fields } = type
  if (fields || (item && (dimensions > 1 || item.fields || item.item || isJson(item))))
    return { type: TYPES.json, casts: [], convert: (value) => exactJson(type, value) }
  if (!item) return scalarReading(type)
  const { type: inner, casts } = scalarReading(item)
  const sql = `${casts.at(-1) ?? sqlName(item)}[]`
  const shown = inner.shown && ((value: string) => exactJson(type, value))
  return {
    type: { scalar: inner.scalar, input: inner.input, sql, shown, isList: true, hasNullItems: true },
    casts: [...casts.map((cast) => `${cast}[]`), ...(type.isDomain ? [sql] : [])],
  }
}

function scalarReading(type: AppType): Reading {
  const name = builtInName(type)
  const numeric = AS_NUMERIC.get(name)
  if (numeric) return { type: TYPES.decimal, casts: numeric }
  if (name === 'json') return { type: JSON_TEXT, casts: ['json'] }
  const known = BUILT_IN.get(name) ?? BY_KIND[type.kind]?.(sqlName(type))
  // Any other type may lack equality or order, as point and xml do.
  return known ? { type: known, casts: type.isDomain ? [sqlName(type)] : [] } : { type: TYPES.text, casts: ['text'] }
}

/** The type json. It compares as jsonb, but is given as it was written, since jsonb cannot hold all of it. */
export const JSON_TEXT: ColumnType = { ...TYPES.json }
