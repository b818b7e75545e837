// Citus plans only a part of SQL across shards, and next to none of the shapes that keep our statements cheap. But
// all the rows of a block lie in one shard, and so does all that they are related to. So a statement that stays within
// blocks runs as it is on every shard, through internal.on_shards, and the coordinator puts the answers together.

import { type RawBuilder, sql } from 'kysely'
import type { Query } from '../../postgres/read-pool.js'
import type { Ranges } from '../../runtime/ranges.js'
import type { Transaction } from '../database.js'
import { RELATIONS } from '../schema/schema.js'

/** What internal.on_shard calls the relations of history. A shard has no others. */
const ON_A_SHARD: Record<string, string> = {
  'public.blocks': 'shard_blocks',
  'public.transactions': 'shard_transactions',
  'public.actions': 'shard_actions',
  'public.table_deltas': 'shard_table_deltas',
  'internal.actions': 'shard_stored_actions',
  'internal.account_blocks': 'shard_account_blocks',
}

/** A quoted text, an expression of the coordinator, a parameter with its type, or a relation. */
const TOKENS = /'[^']*'|«((?:'[^']*'|[^'»]+)*)»|(\$\d+)(?=(::\w+(?:\[\])?)?)|\b((?:public|internal)\.\w+)\b(?!\()/g

export interface HistoryRead {
  select: string
  values: unknown[]
  /** The name and the type of each of its columns. */
  columns: string
  /** The blocks outside which it reads nothing. */
  blocks?: Ranges | undefined
  /** An ORDER BY, and maybe a LIMIT, that makes one answer of those of several shards. */
  merge?: string
}

/** Within a statement for shards: a value that the coordinator works out first. It reaches the shards as a constant. */
export const fromCoordinator = (expression: string, type: string): string => `«(${expression})::${type}»::${type}`

const quoted = (text: string): string => `'${text.replaceAll("'", "''")}'`

/** The statement in pieces: texts, and between them the SQL of its values. */
function piecesOf(select: string): string[] {
  const pieces = ['']
  let end = 0
  for (const { 0: token, 1: expression, 2: parameter, 3: cast = '::text', 4: relation, index } of select.matchAll(
    TOKENS,
  )) {
    if (relation && !ON_A_SHARD[relation]) throw new TypeError(`${relation} cannot be read on a shard`)
    const value = expression ?? (parameter && parameter + cast)
    pieces.push(`${pieces.pop()}${select.slice(end, index)}${value ? '' : (ON_A_SHARD[relation ?? ''] ?? token)}`)
    if (value) pieces.push(value, '')
    end = index + token.length
  }
  pieces.push(`${pieces.pop()}${select.slice(end)}`)
  return pieces
}

/** A SELECT of the rows that a statement gives on all shards. `blocks` may be SQL. */
export function onShards(columns: string, select: string, blocks: Ranges | string = 'NULL'): string {
  const pieces = piecesOf(select).map((piece, index) => (index % 2 ? `quote_nullable(${piece})` : quoted(piece)))
  const within = typeof blocks === 'string' ? blocks : quoted(blocks.toPostgres())
  return `SELECT * FROM internal.on_shards(
    ${quoted(columns)}, array_to_string(ARRAY[${pieces.join()}], ''), ${within}) AS (${columns})`
}

/** Runs a statement wherever history lies. */
export const readHistory = <Row>(
  query: Query,
  { select, values, columns, blocks, merge = '' }: HistoryRead,
): Promise<Row[]> => query(query.isSharded ? `${onShards(columns, select, blocks)} ${merge}` : select, values)

/** The columns of `SELECT *` from a relation. */
export const columnsOf = (relation: keyof typeof RELATIONS): string =>
  Object.entries(RELATIONS[relation].columns)
    .map(([name, { type }]) => `"${name}" ${type}`)
    .join()

/** A SELECT of history, wherever that lies, for a statement that also reads or writes the coordinator's tables. */
export function fromHistory(
  transaction: Transaction,
  columns: string,
  select: RawBuilder<unknown>,
): RawBuilder<unknown> {
  if (!transaction.isSharded) return select
  const { sql: text, parameters } = select.compile(transaction.kysely)
  const pieces = onShards(columns, text).split(/(?<=quote_nullable\()\$(\d+)/)
  return sql.join(
    pieces.map((piece, index) => (index % 2 ? parameters[Number(piece) - 1] : sql.raw(piece))),
    sql``,
  )
}
