// A list of sharded history is read in two rounds. In the first, each shard sorts and cuts its own rows, and sends
// just their keys, from which the coordinator cuts the page. In the second, the shards build the JSON of those rows.
// So no row outside the page is put together, and none can fail it.

import { fromCoordinator } from '../../../store/shards/on-shards.js'
import type { Arguments } from '../../arguments.js'
import { columnOf, type Relation, sourceOf } from '../../model/model.js'
import { orderClause } from '../ordering.js'
import { pageOf, pagingClause, type RowsOptions, selectRows } from '../rows.js'
import type { Statement } from '../statement.js'
import { type Cargo, identityOf } from './carried.js'

/** As `selectRows`, with only the columns of the cargo, which are those of a row `row`. */
export function gatherPage(
  statement: Statement,
  relation: Relation,
  args: Arguments,
  { narrowed, ...options }: RowsOptions = {},
  { row, cargo }: { row: string; cargo: Cargo },
): string {
  const page = statement.at('shard', () => pageOf(statement, relation, row, args, options.unlisted))
  const offset = (page.offset ?? 0) - (narrowed?.skipped ?? 0)
  const keys = page.keys.map((key) => ({ ...key, sql: cargo.add({ sql: key.sql, type: key.carriedAs }) }))
  const own = { ...args, offset: undefined, limit: page.most === undefined ? undefined : page.most + offset }
  const ownOptions = { ...options, unlisted: true, narrowed: narrowed && { ...narrowed, skipped: 0 } }
  const all = statement.gather(
    cargo.columns,
    () => `SELECT ${cargo.list} FROM (${selectRows(statement, relation, own, ownOptions)}) ${row}`,
  )
  const groups = keys.slice(0, new Set(page.distinctOn).size).map(({ sql }) => sql)
  return `SELECT ${groups.length > 0 ? `DISTINCT ON (${groups.join()})` : ''} * FROM (${all}) ${row}
    ${keys.length > 0 ? `ORDER BY ${orderClause(keys)}` : ''} ${pagingClause(statement, page.most, offset)}`
}

/**
 * An aggregate over rows `row` that have been gathered: their `item`, with commas between, or null if there are none.
 */
export function gatherItems(
  statement: Statement,
  relation: Relation,
  row: string,
  item: (row: string) => string,
): string {
  const [asked, found, names] = [statement.alias(), statement.alias(), identityOf(relation)]
  const lists = names.map((name) =>
    fromCoordinator(`array_agg(${row}."${name}")`, `${columnOf(relation, name).type.sql}[]`),
  )
  const columnsOf = (prefix: string): string => names.map((name) => `${prefix}"${name}"`).join()
  const select = (): string => `
    SELECT ${asked}.place, ${item(found)}
    FROM unnest(${lists.join()}) WITH ORDINALITY ${asked} (${columnsOf('')}, place), LATERAL (
      SELECT * FROM ${sourceOf(relation)} WHERE (${columnsOf('')}) = (${columnsOf(`${asked}.`)}) OFFSET 0) ${found}`
  const blocks = `range_agg(int4range(${row}.block_num, ${row}.block_num + 1))`
  const items = statement.gather('place bigint, item text', select, blocks)
  return `CASE WHEN count(*) > 0 THEN (SELECT string_agg(item, ',' ORDER BY place) FROM (${items}) items) END`
}
