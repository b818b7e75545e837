import { BLOCKS_A_SEARCH, type BlockSearch, searchAll } from '../../../feed/block-search.js'
import type { FeedContent } from '../../../feed/feed.js'
import type { Query } from '../../../postgres/read-pool.js'
import { type Range, Ranges } from '../../../runtime/ranges.js'
import type { ChainBlocks } from '../../../store/changes/positions.js'
import { type HistoryRead, readHistory } from '../../../store/shards/on-shards.js'
import { type Relation, sourceOf } from '../../model/model.js'
import { beginSearch } from '../../plan/search.js'
import { findFirst } from '../../plan/walk.js'
import type { Selected } from '../../query-tree.js'
import { rowsWhere } from '../conditions.js'
import { pinnedValues } from '../dependencies.js'
import { listJson } from '../results.js'
import type { Statement } from '../statement.js'
import { BlocksStatement, IN_BLOCKS, rowsOfBlocks, withBlocks } from './parts.js'

/** The fields of an event that are lists of rows. */
const PARTS = ['actions', 'table_deltas']

export const listsOf = ({ children }: Selected): Selected[] => children.filter(({ name }) => PARTS.includes(name))

/** How the feed finds the blocks that match an `events` field, and reads the JSON of each of `listsOf(field)`. */
export function compileEventContent(
  newStatement: () => Statement,
  field: Selected,
  chain: string,
): FeedContent<string[]> {
  const contracts = PARTS.map((part) => pinnedValues(field.args[part], 'contract'))
  const blank = newStatement()
  return {
    contracts: contracts.every(Boolean) ? contracts.flatMap((some) => [...(some ?? [])]) : undefined,
    ignoresDeltas: ignoresDeltas(field),
    find: searchAll(PARTS.map((part) => compileBlockSearch(blank, blank.relation(part), field.args[part], chain))),
    read: compileRead(blank, field, chain),
  }
}

/** Its filter of deltas matches nothing; or it has none, and shows no deltas. */
function ignoresDeltas(field: Selected): boolean {
  const filter = field.args.table_deltas as { _or?: unknown[] | null } | null | undefined
  return filter ? filter._or?.length === 0 : listsOf(field).every(({ name }) => name !== 'table_deltas')
}

/** Finds the blocks of a chain in which a relation has a matching row. */
export function compileBlockSearch(blank: Statement, relation: Relation, where: unknown, chain: string): BlockSearch {
  // Each block is left at its first match. The bounds are repeated for Postgres to rule out partitions by.
  const read = compileForBlocks<{ num: number }>(
    blank,
    { columns: 'num integer', merge: 'ORDER BY num' },
    (statement) => `SELECT num FROM generate_series($2::integer, $3::integer) num, LATERAL (
      SELECT FROM (SELECT * FROM ${sourceOf(relation)} WHERE ${IN_BLOCKS} AND block_num = num OFFSET 0) m
      WHERE ${rowsWhere(statement, relation, 'm', where)} LIMIT 1
    ) found ORDER BY num`,
  )
  const lookAtEach = async (query: Query, range: Range): Promise<number[]> =>
    (await read(query, { ...range, chain })).map(({ num }) => num)

  return async (query, range, count) => {
    if (range.last - range.first < BLOCKS_A_SEARCH) return { blocks: await lookAtEach(query, range), last: range.last }
    const search = await beginSearch(query, () => blank.another(), relation, where)
    const within = (name: string): Ranges => (name === chain ? Ranges.of([range]) : Ranges.NONE)
    const found = (await findFirst(search, { count, descending: false, within })).sort((a, b) => a.block - b.block)
    // The branches of an `_or` each give their own first rows, so all is known only as far as the earliest of them.
    const blocks = [...new Set(found.slice(0, count).map(({ block }) => block))]
    if (found.length < count) return { blocks, last: range.last }
    const end = blocks.at(-1) as number
    const isDense = 2 * blocks.length <= count && end - (blocks[0] as number) < 2 * blocks.length
    const next = { first: end + 1, last: Math.min(range.last, end + BLOCKS_A_SEARCH - blocks.length) }
    if (!isDense || next.first > next.last) return { blocks, last: end }
    // Where a block has many matches, the next is likely to have one too, and the index would give them all.
    return { blocks: [...blocks, ...(await lookAtEach(query, next))], last: next.last }
  }
}

function compileRead(blank: Statement, field: Selected, chain: string): FeedContent<string[]>['read'] {
  const read = compileForBlocks<{ lists: string[] }>(blank, { columns: 'lists text[]' }, (statement) => {
    const lists = listsOf(field).map(({ name, children }) => {
      const relation = statement.relation(name)
      const rows = (): string =>
        `SELECT * FROM (${rowsOfBlocks(relation)}) m WHERE ${rowsWhere(statement, relation, 'm', field.args[name])}`
      const args = { order_by: name === 'actions' ? [{ global_sequence: 'asc' }] : [] }
      return listJson(statement, relation, { args, children }, { narrowed: { rows } })
    })
    return `SELECT ARRAY[${lists.join()}]::text[] AS lists`
  })
  return async (query, num) => {
    if (listsOf(field).length === 0) return []
    const [row] = await read(query, { chain, first: num, last: num })
    return row?.lists ?? []
  }
}

/** A statement that is written once and run for many blocks. What cannot be compiled is refused now. */
function compileForBlocks<Row>(
  blank: Statement,
  shape: Pick<HistoryRead, 'columns' | 'merge'>,
  write: (statement: Statement) => string,
): (query: Query, blocks: ChainBlocks) => Promise<Row[]> {
  const compile = (isSharded: boolean): Pick<HistoryRead, 'select' | 'values'> => {
    const statement = new BlocksStatement(blank).from('shard', { isSharded })
    return { select: write(statement), values: statement.values }
  }
  let [compiled, isForShards] = [compile(false), false]
  return (query, blocks) => {
    if (query.isSharded !== isForShards) [compiled, isForShards] = [compile(query.isSharded), query.isSharded]
    const { select, values } = compiled
    return readHistory(query, { ...shape, select, values: withBlocks(blocks, values), blocks: Ranges.of([blocks]) })
  }
}
