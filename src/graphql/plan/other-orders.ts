// The first actions in an order that an index gives, and that is not the order of execution.

import { readHistory } from '../../store/shards/on-shards.js'
import { type Relation, type Relationship, relationshipOf, sourceOf } from '../model/model.js'
import { given, rowsWhere } from '../sql/conditions.js'
import { isDescending, type SortKey } from '../sql/ordering.js'
import { type Narrowed, selectRows } from '../sql/rows.js'
import { FENCE, type Statement } from '../sql/statement.js'
import { foundRows } from './narrowed.js'
import { type Search, usablePaths } from './search.js'
import { pinned } from './terms.js'
import { findFirst, MOST_FOUND } from './walk.js'

const FIRST_ROWS = 200
const ID_RANGE = /^_([lg]te?|like)$/

/** Whether a filter of actions says no more than where to begin and end among the ids of some chains. */
const isRangeOfIds = (where: unknown): boolean =>
  given(where).every(([name, value]) =>
    name === '_and'
      ? (value as unknown[]).every(isRangeOfIds)
      : name === 'chain' || (name === 'transaction_id' && given(value).every(([operator]) => ID_RANGE.test(operator))),
  )

/** The index of actions has their transactions' ids in no order, so the key of `transactions` is walked. */
export function firstByTransaction({ relation, where }: Search, key: SortKey, count: number): Narrowed | undefined {
  if (relation.name !== 'actions' || key.column?.name !== 'transaction_id' || !isRangeOfIds(where)) return undefined
  const relationship = relationshipOf(relation, 'transaction') as Relationship
  return {
    rows(statement) {
      const [target, link, row] = [statement.relation(relationship.target), statement.alias(), statement.alias()]
      const order = `ORDER BY ${link}.transaction_id ${isDescending(key) ? 'DESC' : 'ASC'}`
      return `SELECT ${row}.* FROM (
          SELECT * FROM ${sourceOf(target)} ${link} WHERE ${rowsWhere(statement, target, link, where)} ${order} ${FENCE}
        ) ${link}, LATERAL (
          SELECT * FROM ${sourceOf(relation)} ${row} WHERE ${statement.join(relationship, row, link)} OFFSET 0
        ) ${row} ${order} FETCH FIRST ${count} ROWS WITH TIES`
    },
  }
}

/**
 * For a field that a mapping has indexed. Either the matches are few, or they soon turn up along that index. Both are
 * tried in turn, on a growing budget.
 */
export async function firstByField(search: Search, orderBy: unknown, count: number): Promise<Narrowed | undefined> {
  const { relation, where, terms, layout } = search
  const chains = layout.chains.map(({ chain }) => chain).filter((one) => pinned(terms, 'chain')?.includes(one) ?? true)
  // The index is of one chain. And Postgres can weigh it against those that it sees.
  if (chains.length !== 1 || usablePaths(search).every(({ isPlain }) => isPlain)) return undefined
  const ofChain = { chain: { _eq: chains[0] } }
  for (let limit = Math.max(FIRST_ROWS, 4 * count); limit <= MOST_FOUND; limit *= 8) {
    const found = await findFirst(search, { count: limit, descending: true })
    if (found.length < limit) return foundRows(search, found, 'rows')
    const rows = (statement: Statement): string =>
      matchesAmong(statement, relation, { where: ofChain, order_by: orderBy, limit }, where, count)
    const statement = search.newStatement()
    const answers = await readHistory<{ met: number }>(search.query, {
      select: `SELECT count(*)::integer AS met FROM (${rows(statement)}) matches`,
      values: statement.values,
      columns: 'met integer',
    })
    if (answers.every(({ met }) => met === count)) return { rows }
  }
  return undefined
}

/** A SELECT of the first `count` rows of a list that meet `where`. */
function matchesAmong(
  statement: Statement,
  relation: Relation,
  list: Record<string, unknown>,
  where: unknown,
  count: number,
): string {
  const row = statement.alias()
  // Without IS TRUE, Postgres could turn an EXISTS into a join, which need not keep the order of the rows.
  return `SELECT * FROM (${selectRows(statement, relation, list, { unlisted: true })}) ${row}
    WHERE (${rowsWhere(statement, relation, row, where)}) IS TRUE LIMIT ${count}`
}
