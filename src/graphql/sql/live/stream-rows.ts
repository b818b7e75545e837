// Where a stream's next batch is read from, once it is known which blocks are left to search.

import type { Query } from '../../../postgres/read-pool.js'
import { Ranges } from '../../../runtime/ranges.js'
import type { ChainBlocks } from '../../../store/changes/positions.js'
import { listGapsBeingFilled } from '../../../store/feed/gaps.js'
import { allMatches, foundRows } from '../../plan/narrowed.js'
import { beginSearch, type Search, windowsOf } from '../../plan/search.js'
import { type Found, findFirst } from '../../plan/walk.js'
import { rowsWhere } from '../conditions.js'
import { dependencyOn } from '../dependencies.js'
import type { Narrowed } from '../rows.js'
import { Cargo } from '../shards/carried.js'
import type { Statement } from '../statement.js'
import { isIn, rowsOfBlocks } from './parts.js'
import { compared, isPast, type Stream } from './streams.js'

function search(query: Query, { newStatement, relation }: Stream, ...conditions: unknown[]): Promise<Search> {
  return beginSearch(query, newStatement, relation, { _and: conditions.map((one) => one ?? {}) })
}

const searchPast = (query: Query, stream: Stream, cursor: string): Promise<Search> =>
  search(query, stream, stream.field.args.where, compared(stream, stream.descending ? '_lt' : '_gt', cursor))

/** The blocks that the cursor and the bounds in the filter leave to be searched. */
export async function blocksAhead(
  query: Query,
  stream: Stream,
  cursor: string,
  within: (chain: string) => Ranges,
): Promise<ChainBlocks[]> {
  return (await windowsOf(await searchPast(query, stream, cursor), within)).flat()
}

/** The gaps that are being filled, and may bring rows past the cursor. */
export async function gapsAhead(query: Query, stream: Stream, cursor: string): Promise<ChainBlocks[]> {
  const { relation, field, column, descending } = stream
  const { chain: chains, contract } = dependencyOn(relation, field.args.where).pinned
  const gaps = (await listGapsBeingFilled(query)).filter(
    (gap) =>
      (chains?.has(gap.chain) ?? true) &&
      (gap.contract === null ||
        (relation.table !== 'blocks' && (gap.contract === '*' || (contract?.has(gap.contract) ?? true)))),
  )
  if (gaps.length === 0) return gaps
  if (column.name === 'block_num')
    return gaps.filter(({ first, last }) => (descending ? first < Number(cursor) : last > Number(cursor)))
  const behind = await search(query, stream, compared(stream, descending ? '_gte' : '_lte', cursor))
  const nearest = await findFirst(behind, { count: 1, descending: !descending })
  // The cursor's own block may still lack rows.
  return gaps.filter(({ chain, first, last }) =>
    nearest.every((row) => row.chain !== chain || (descending ? first <= row.block : last >= row.block)),
  )
}

/** The matches of a few blocks, found by block alone. For table_rows, those that changed there. */
export function matchesOfBlocks(stream: Stream, cursor: string, parts: ChainBlocks[]): Narrowed {
  const { relation, field } = stream
  const rows = (statement: Statement): string => {
    const inParts = parts.map((part) => statement.inBlocks('', part.chain, [part])).join(' OR ') || 'false'
    const isWanted = rowsWhere(statement, relation, 'r', field.args.where)
    const filter = `${isWanted} AND ${isPast(statement, stream, 'r', cursor)}`
    const matches = `FROM (${rowsOfBlocks(relation, `(${inParts})`)}) r WHERE ${filter}`
    if (relation.table !== 'table_rows') return `SELECT * ${matches}`
    const key = (row: string): string => relation.order.map((name) => `${row}."${name}"`).join()
    const { columns } = Cargo.of(relation, 'r', relation.order)
    const changed = statement.gather(columns, () => `SELECT DISTINCT ${key('r')} ${matches}`)
    const once = statement.site ? `SELECT DISTINCT * FROM (${changed}) of_each_shard` : changed
    return `SELECT r.* FROM (${once}) changed, LATERAL (
      SELECT * FROM public.table_rows r WHERE (${key('r')}) = (${key('changed')}) OFFSET 0) r WHERE ${filter}`
  }
  return { blocks: Ranges.of(parts), rows }
}

/** All matches in some blocks of history. */
export async function matchesWithin(query: Query, stream: Stream, parts: ChainBlocks[]): Promise<Narrowed | undefined> {
  return allMatches(await search(query, stream, stream.field.args.where, { _or: parts.map(isIn) }))
}

/** For a stream that follows the blocks: each chain's next batch, and the block in which that begins. */
export async function nextMatches(
  query: Query,
  stream: Stream,
  cursor: string,
  within: (chain: string) => Ranges,
): Promise<{ narrowed: Narrowed; firstBlocks: Map<string, number> }> {
  const { column, descending, size } = stream
  const past = await searchPast(query, stream, cursor)
  const found = (await findFirst(past, { count: size, descending, within })).sort((a, b) =>
    descending ? b.block - a.block : a.block - b.block,
  )
  const firstBlocks = new Map(found.toReversed().map(({ chain, block }) => [chain, block]))
  if (column.name === 'global_sequence' || stream.relation.table !== 'actions')
    return { narrowed: foundRows(past, found, 'rows'), firstBlocks }

  // A batch takes all the ties with its last row, which are in that row's block.
  const ends = [...firstBlocks.keys()].flatMap((chain) => {
    const rows = new Map(found.filter((row) => row.chain === chain).map((row) => [row.sequence, row]))
    return [...rows.values()][size - 1] ?? []
  })
  const isAtEnd = (row: Found): boolean => ends.some(({ chain, block }) => row.chain === chain && row.block === block)
  const pieces = [
    foundRows(
      past,
      found.filter((row) => !isAtEnd(row)),
      'rows',
    ),
    foundRows(past, ends, 'blocks'),
  ]
  const narrowed: Narrowed = {
    blocks: Ranges.union(pieces.map(({ blocks }) => blocks ?? Ranges.NONE)),
    rows: (statement) => pieces.map(({ rows }) => `(${rows?.(statement)})`).join(' UNION ALL '),
  }
  return { narrowed, firstBlocks }
}
