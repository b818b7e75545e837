import { createHash } from 'node:crypto'
import { sql } from 'kysely'
import type { Chain } from '../indexer/chain.js'
import { presentAbis } from '../store/present-abis.js'
import { isOfTable, literal, type TypedField, typedData } from '../store/typed-fields.js'
import { readWhitelist } from '../store/whitelist.js'

const digest = (text: string, length: number): string =>
  createHash('sha256').update(text).digest('hex').slice(0, length)

/** Builds the indexes that mappings ask for, and drops those that they no longer do, without blocking a reader or a writer. */
export async function tendTypedIndexes(
  { database, name: chain, log }: Chain,
  warned: Set<string>,
  signal: AbortSignal,
): Promise<void> {
  const prefix = `table_rows_typed_${digest(chain, 8)}_`
  const asked = (await readWhitelist(database, chain)).mappings.flatMap(({ contract, tables }) =>
    tables.flatMap(({ table, indexes = [] }) => indexes.map((path) => ({ contract, table, path }))),
  )
  const abis = asked.length > 0 ? await presentAbis(database, chain) : undefined
  const wanted = new Map<string, { definition: string; about: string }>()
  for (const { contract, table, path } of asked) {
    const abi = abis?.get(contract)
    const type = abi?.tables?.find(({ name }) => name === table)?.type
    const expression = abi && type && expressionAt(typedData(abi, type), 'data', path.split('.'))
    const about = `${path} of ${contract} ${table}`
    if (expression) {
      const definition = `(${expression}) WHERE ${isOfTable('', contract, 'table', table)}`
      wanted.set(prefix + digest(definition, 16), { definition, about })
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
    await database.rows(sql`DROP INDEX CONCURRENTLY IF EXISTS ${sql.id('public', name)}`)
  }
  for (const [name, { definition, about }] of wanted) {
    if (signal.aborted) return
    await database.rows(sql`CREATE INDEX CONCURRENTLY ${sql.id(name)} ON public.table_rows ${sql.raw(definition)}`)
    await database.rows(
      sql`COMMENT ON INDEX ${sql.id('public', name)} IS ${sql.raw(literal(about))}; ANALYZE public.table_rows`,
    )
    log.info(`built an index on ${about}`)
  }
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
