import type { Query } from '../../postgres/read-pool.js'
import { type Range, Ranges } from '../../runtime/ranges.js'
import { readHistory } from '../shards/on-shards.js'
import type { BlockContent } from './block-content.js'
import { PACKINGS } from './packed-rows.js'

export type Part = keyof BlockContent

/** A contract, with one of its actions or tables. Either may be `*`. */
export type WantedName = [contract: string, name: string]

/** A block, and how much it has of what is wanted. */
export interface BlockWeight {
  num: number
  rows: number
  bytes: number
}

const PARTS = {
  actions: { table: 'internal.actions', name: 'action', order: 'global_sequence' },
  table_deltas: { table: 'public.table_deltas', name: '"table"', order: 'contract, "table", scope, row_key' },
}

const IN_RANGE = 'chain = $1 AND block_num BETWEEN $2 AND $3'
const BYTES = 'pg_column_size(data) + coalesce(length(raw), 0) AS bytes'

/** Inside coalesce, the names cannot lead Postgres to their index, which holds those of every block. */
const fits = (column: string, names: string): string =>
  `coalesce(ARRAY[contract || ' ' || ${column}, contract || ' *', '* ' || ${column}] && ${names}::text[], true)`

const spelt = (names: WantedName[]): string[] | null =>
  names.some((name) => name.join() === '*,*') ? null : names.map((name) => name.join(' '))

/**
 * The wanted names that occur in the range, and the blocks in which they may. Undefined if all are wanted, or while
 * the list of stored names is incomplete.
 */
export async function findStoredNames(
  query: Query,
  part: Part,
  chain: string,
  wanted: WantedName[],
  range: Range,
): Promise<{ names: WantedName[]; blocks: Ranges } | undefined> {
  if (!spelt(wanted)) return undefined
  const rows = await query<{ contract: string; name: string; blocks: string | null }>(
    `SELECT contract, name, blocks FROM internal.chains_with_names c LEFT JOIN internal.stored_names n
       ON n.chain = c.chain AND relation = $2 AND blocks && $3::int4multirange AND ${fits('name', '$4')}
     WHERE c.chain = $1`,
    [chain, part, Ranges.of([range]), spelt(wanted)],
  )
  if (rows.length === 0) return undefined
  const found = rows.filter(({ blocks }) => blocks !== null)
  return {
    names: found.map(({ contract, name }) => [contract, name]),
    blocks: Ranges.union(found.map(({ blocks }) => Ranges.parse(blocks as string))).within(range.first, range.last),
  }
}

/** A partition that has no statistics yet would otherwise be read whole, and sorted, for its first few rows. */
export async function preferIndexOrder(query: Query): Promise<void> {
  await query(`SELECT set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true)`)
}

/**
 * The blocks of the first `limit` wanted rows, in order. Some later ones may follow. With `byName`, the names have no
 * `*`, and the rows of others need not be looked at.
 */
export function weighBlocks(
  query: Query,
  part: Part,
  chain: string,
  names: WantedName[],
  { first, last, limit, byName }: Range & { limit: number; byName: boolean },
): Promise<BlockWeight[]> {
  const { table, name } = PARTS[part]
  const weigh = (rows: string, ...values: unknown[]): Promise<BlockWeight[]> =>
    readHistory(query, {
      select: `SELECT block_num AS num, count(*)::integer AS rows, sum(bytes)::float8 AS bytes
       FROM (${rows} ORDER BY block_num LIMIT $4) first_rows GROUP BY block_num ORDER BY block_num`,
      values: [chain, first, last, limit, ...values],
      columns: 'num integer, rows integer, bytes float8',
      blocks: Ranges.span(first, last),
      merge: 'ORDER BY num',
    })
  const rows = `SELECT block_num, ${BYTES} FROM ${table} WHERE ${IN_RANGE}`
  const fitting = `${rows} AND ${fits(name, '$5')}`
  if (!byName) return weigh(fitting, spelt(names))
  const lists = [names.map(([contract]) => contract), names.map(([, name]) => name)]
  if (part === 'table_deltas')
    return weigh(`${fitting} AND contract = ANY ($6) AND "table" = ANY ($7)`, spelt(names), ...lists)
  // The index of names is in the order of sequences, which rise with the blocks.
  const lowest = `SELECT min(global_sequence + 0) FROM ${table} WHERE ${IN_RANGE}
    AND block_num = (SELECT block_num FROM ${table} WHERE ${IN_RANGE} ORDER BY block_num LIMIT 1)`
  return weigh(
    `SELECT found.* FROM unnest($5::text[], $6::text[]) wanted (of_contract, of_action), LATERAL (
       SELECT block_num, ${BYTES} FROM ${table}
       WHERE ${IN_RANGE} AND contract = of_contract AND action = of_action AND global_sequence >= (${lowest})
       ORDER BY global_sequence LIMIT $4) found`,
    ...lists,
  )
}

/** The wanted rows of each of the blocks that has any, to be unpacked when they are used. */
export async function readWantedRows(
  query: Query,
  part: Part,
  chain: string,
  names: WantedName[],
  blocks: number[],
): Promise<Map<number, string>> {
  const { table, name, order } = PARTS[part]
  const rows = await readHistory<{ block_num: number; packed: string }>(query, {
    select: `SELECT block_num, ${PACKINGS[part].aggregate(order)} AS packed FROM ${table}
     WHERE ${IN_RANGE} AND block_num = ANY ($4) AND ${fits(name, '$5')} GROUP BY block_num`,
    values: [chain, blocks[0], blocks.at(-1), blocks, spelt(names)],
    columns: 'block_num integer, packed text',
    blocks: Ranges.ofBlocks(blocks),
  })
  return new Map(rows.map(({ block_num, packed }) => [block_num, packed]))
}
