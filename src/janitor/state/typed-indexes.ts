import { createHash } from 'node:crypto'
import { type RawBuilder, sql } from 'kysely'
import type { Chain } from '../../indexer/chain.js'
import { typedIndexPrefix } from '../../store/catalog/chains.js'
import { readWhitelist } from '../../store/catalog/whitelist.js'
import type { Database } from '../../store/database.js'
import { presentAbis } from '../../store/history/present-abis.js'
import { isOfTable, literal, TypedAbi, type TypedField } from '../../store/state/typed-fields.js'

const digest = (text: string): string => createHash('sha256').update(text).digest('hex').slice(0, 16)

/** Builds the indexes that mappings ask for, and drops those that they no longer do, without blocking a reader or a writer. */
export async function syncTypedIndexes(
  { database, name: chain, log }: Chain,
  warned: Set<string>,
  signal: AbortSignal,
): Promise<void> {
  const prefix = typedIndexPrefix(chain)
  const asked = (await readWhitelist(database, chain)).mappings.flatMap(({ contract, tables }) =>
    tables.flatMap(({ table, indexes = [] }) => indexes.map((path) => ({ contract, table, path }))),
  )
  const abis = asked.length > 0 ? await presentAbis(database, chain) : undefined
  const wanted = new Map<string, { shape: string; about: string }>()
  for (const { contract, table, path } of asked) {
    const definition = abis?.get(contract)
    const abi = definition && new TypedAbi(definition)
    const type = abi?.tables.get(table)
    const expression = abi && type && expressionAt(abi.data(type), 'data', path.split('.'))
    const about = `${path} of ${contract} ${table}`
    if (expression) {
      const shape = `(${expression}) WHERE ${isOfTable('', contract, 'table', table)}`
      wanted.set(prefix + digest(shape), { shape, about })
    } else if (abi && !warned.has(about)) {
      warned.add(about)
      log.warn(`there can be no index on ${about}: the ABI has no plain value there`)
    }
  }
  const existing = await database.rows(sql<{ name: string; valid: boolean }>`
    SELECT relname AS name, indisvalid AS valid FROM pg_index JOIN pg_class ON oid = indexrelid
    WHERE indrelid = 'public.table_rows'::regclass AND starts_with(relname, ${prefix})`)
  for (const { name, valid } of existing) {
    if (valid && wanted.delete(name)) continue
    await untilAborted(database, sql`DROP INDEX CONCURRENTLY IF EXISTS ${sql.id('public', name)}`, signal)
  }
  for (const [name, { shape, about }] of wanted) {
    const create = sql`CREATE INDEX CONCURRENTLY ${sql.id(name)} ON public.table_rows ${sql.raw(shape)}`
    await untilAborted(database, create, signal)
    if (signal.aborted) return
    await database.rows(
      sql`COMMENT ON INDEX ${sql.id('public', name)} IS ${sql.raw(literal(about))}; ANALYZE public.table_rows`,
    )
    log.info(`built an index on ${about}`)
  }
}

/** These statements wait for every older transaction, and may take hours. An index that is left half made is dropped next time. */
function untilAborted(database: Database, statement: RawBuilder<unknown>, signal: AbortSignal): Promise<void> {
  return database.kysely.connection().execute(async (connection) => {
    const { rows } = await sql<{ pid: number }>`SELECT pg_backend_pid() AS pid`.execute(connection)
    if (signal.aborted) return
    // Behind a pooler the pid may be another client's by now, so the statement's text must match too.
    const cancel = (): void =>
      void database
        .rows(
          sql`SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE pid = ${rows[0]?.pid} AND query ~ '^(/\\* \\w+ \\*/ )?\\w+ INDEX CONCURRENTLY'`,
        )
        .catch(() => {})
    signal.addEventListener('abort', cancel)
    try {
      await statement.execute(connection)
    } catch (error) {
      if (!signal.aborted) throw error
    } finally {
      signal.removeEventListener('abort', cancel)
    }
  })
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
