import type { DatabaseError } from 'pg'
import { meetingShardsFirst, type Query, through } from '../../postgres/read-pool.js'
import { Refusal } from '../../runtime/refusal.js'
import type { AppType } from '../../store/app/types.js'
import { HISTORY } from '../model/model.js'
import type { Dependency } from './dependencies.js'

/** A dollar sign is escaped, so that no name can be taken for a parameter when statements are merged. */
export function identifier(name: string): string {
  const quoted = `"${name.replaceAll('"', '""')}"`
  return name.includes('$') ? `U&${quoted.replaceAll('\\', '\\\\').replaceAll('$', '\\0024')}` : quoted
}

const quotedText = (text: string): string => `E'${text.replace(/['\\]/g, '$&$&').replaceAll('$', '\\044')}'`

/**
 * The rows of a table of `app`, with columns named "0", "1" and so on. So the rest of the compiler meets no name that
 * needs care, or that means something to it. Postgres merges this into the statement around it, and uses the indexes.
 */
export const appSource = (table: string, values: string[]): string =>
  `(SELECT ${values.map((value, place) => `${value} AS "${place}"`).join(', ')} FROM app.${identifier(table)})`

/** Line breaks, which json keeps, would end a server-sent event. */
export const jsonOnOneLine = (value: string): string => `translate(${value}::text, E'\\n\\r', '  ')::json`

/** A value as jsonb, with strings for the numbers that JavaScript would round. */
export function exactJson(type: AppType, value: string, depth = 0): string {
  const { item, fields } = type
  if (fields) {
    const pairs = fields.map(({ name, type }) => {
      const json = exactJson(type, `(${value}).${identifier(name)}`, depth)
      return `jsonb_build_object(${quotedText(name)}, ${json})`
    })
    return `CASE WHEN num_nonnulls(${value}) = 1 THEN ${pairs.join(' || ')} END`
  }
  if (item?.fields || item?.item) {
    const place = `place${depth}`
    return `CASE WHEN array_ndims(${value}) = 1 THEN (
      SELECT jsonb_agg(${exactJson(item, `(${value})[${place}.n]`, depth + 1)} ORDER BY ${place}.n)
      FROM generate_subscripts(${value}, 1) ${place} (n)) ELSE to_jsonb(${value}::text[]) END`
  }
  const [{ schema, name }, brackets] = item ? [item, '[]'] : [type, '']
  const builtIn = schema === 'pg_catalog' ? name : ''
  if (builtIn === 'bytea') return `replace(to_jsonb(${value})::text, '\\\\x', '')::jsonb`
  const casts = builtIn === 'money' ? ['numeric', 'text'] : ['int8', 'numeric'].includes(builtIn) ? ['text'] : []
  const isConverted = ['oid', 'xid8'].includes(builtIn)
  return `to_jsonb(${value}${(isConverted ? ['text'] : casts).map((cast) => `::${cast}${brackets}`).join('')})`
}

/** Errors that mean the same for any relation: bad values, limits, time-outs, and Postgres being busy or away. */
const NOT_OF_A_RELATION = /^(SG001|22|5[347]|40001|08)/
/** The table is being altered, dropped or swapped, and the GraphQL schema has yet to follow. */
const CHANGED = ['42703', '42883', '42704', '40P01']
const MISSING = ['42P01', '3F000']

/**
 * The same snapshot, not yet used, for statements that may read tables of `app`.
 *
 * It locks them first. A snapshot is taken before its first SELECT waits for a lock, and would show a table as empty
 * that was truncated and filled, or swapped, during that wait. And it tells the client why a relation fails.
 */
export function readingApp(snapshot: Query, dependencies: Dependency[]): Query {
  if (!dependencies.some(({ appTables }) => appTables)) return snapshot
  const unlocked = [...new Set(dependencies.flatMap(({ appTables = [] }) => appTables))].sort()
  // A view reads history through Citus's own planner, which does not compare the shards with the coordinator.
  const query = dependencies.some(({ table }) => HISTORY.includes(table)) ? meetingShardsFirst(snapshot) : snapshot
  return through(query, async <Row>(text: string, values?: unknown[]): Promise<Row[]> => {
    try {
      const tables = unlocked.splice(0).map((name) => `ONLY app.${identifier(name)}`)
      if (tables.length > 0) await query(`LOCK ${tables.join(', ')} IN ACCESS SHARE MODE`)
      return await query<Row>(text, values)
    } catch (error) {
      throw explained(error)
    }
  })
}

function explained(error: unknown): unknown {
  const { code = '', severity, where, message } = error as DatabaseError
  if (severity !== 'ERROR' || NOT_OF_A_RELATION.test(code)) return error
  // `where` is set inside a function. A missing table may be one that only a replica still lacks.
  if (!where && MISSING.includes(code)) return error
  if (!where && CHANGED.includes(code))
    return Object.assign(new Refusal('unavailable', `a table is changing (${message}): try again`), { cause: error })
  return Object.assign(error as Error, { code: 'SG001', hint: 'relation-failed' })
}
