import { createHash } from 'node:crypto'
import { sql } from 'kysely'
import { runInterruptibly } from '../../postgres/interruptible.js'
import type { IndexedField } from '../../whitelist/mapping.js'
import { typedIndexPrefix } from '../catalog/chains.js'
import { announce, INDEX_BUILT } from '../changes/changes.js'
import type { Database, Session } from '../database.js'
import { listDeclaredIndexes } from '../partitions/declared-indexes.js'
import { isOfTable, literal, type TypedAbi, type TypedField } from './typed-fields.js'

/** An index on one field of one contract's table or action. */
export interface TypedIndex {
  /** It changes whenever the shape does. */
  name: string
  /** What follows the table's name in its definition. */
  shape: string
  about: string
}

const ACTION_PREFIX = 'actions_typed_'

/** What orders rows that have the same value. Without it, a list would have to read all of those to give the first. */
const TIE_BREAKERS = { table: 'scope, row_key, chain', action: 'global_sequence' }

const digest = (text: string): string => createHash('sha256').update(text).digest('hex').slice(0, 16)

export const describeField = ({ contract, kind, name, path }: IndexedField): string =>
  `${path} of ${contract} ${kind === 'action' ? `${name} actions` : name}`

/** Undefined if the ABI has no plain value at the path. */
export function typedIndexOn(chain: string, abi: TypedAbi, field: IndexedField): TypedIndex | undefined {
  const { contract, kind, name, path } = field
  const type = (kind === 'table' ? abi.tables : abi.actions).get(name)
  const expression = type && expressionAt(abi.data(type), 'data', path.split('.'))
  if (!expression) return undefined
  const shape = `(${expression}, ${TIE_BREAKERS[kind]}) WHERE ${isOfTable('', contract, kind, name)}`
  return {
    name: kind === 'table' ? typedIndexPrefix(chain) + digest(shape) : ACTION_PREFIX + digest(`${chain} ${shape}`),
    shape,
    about: describeField(field),
  }
}

/** The names of those that are declared on a chain's actions. */
export async function listActionIndexes(session: Session, chain: string): Promise<string[]> {
  const declared = await listDeclaredIndexes(session, { table: 'actions', chain })
  return declared.map(({ name }) => name).filter((name) => name.startsWith(ACTION_PREFIX))
}

/** The names of the indexes on a chain's rows and actions that are ready for queries. */
export async function listBuiltIndexes(session: Session, chain: string): Promise<string[]> {
  const onRows = await listTypedIndexes(session, chain)
  const onActions = await listDeclaredIndexes(session, { table: 'actions', chain })
  return [...onRows.filter(({ valid }) => valid), ...onActions.filter(({ isBuilt }) => isBuilt)].map(({ name }) => name)
}

/** Those of table_rows. */
export function listTypedIndexes(session: Session, chain: string): Promise<{ name: string; valid: boolean }[]> {
  return session.rows(sql`
    SELECT relname AS name, indisvalid AS valid FROM pg_index JOIN pg_class ON oid = indexrelid
    WHERE indrelid = 'public.table_rows'::regclass AND starts_with(relname, ${typedIndexPrefix(chain)})`)
}

export async function dropTypedIndex(database: Database, name: string, signal: AbortSignal): Promise<void> {
  await runInterruptibly(database, sql`DROP INDEX CONCURRENTLY IF EXISTS ${sql.id('public', name)}`, signal)
}

/** False if the signal cut it short. */
export async function buildTypedIndex(
  database: Database,
  { name, shape, about }: TypedIndex,
  signal: AbortSignal,
): Promise<boolean> {
  const create = sql`CREATE INDEX CONCURRENTLY ${sql.id(name)} ON public.table_rows ${sql.raw(shape)}`
  if (!(await runInterruptibly(database, create, signal))) return false
  await announce(database, { relations: [INDEX_BUILT] })
  await database.rows(
    sql`COMMENT ON INDEX ${sql.id('public', name)} IS ${sql.raw(literal(about))}; ANALYZE public.table_rows`,
  )
  return true
}

function expressionAt(field: TypedField, holder: string, [step, ...rest]: string[]): string | undefined {
  const value = field.sql(holder)
  if (step !== undefined) {
    const inner = field.kind === 'struct' ? field.fields.find(({ name }) => name === step) : undefined
    return inner && expressionAt(inner, value, rest)
  }
  if (field.kind !== 'value' || field.reading === 'json') return undefined
  // A contract chooses its strings, and a B-tree entry holds 2,704 bytes at most.
  return field.reading === 'text' ? `left(${value}, 128)` : `(${value})`
}
