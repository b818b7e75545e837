import type { Query } from '../../postgres/read-pool.js'
import { readHistory } from '../../store/shards/on-shards.js'
import type { Statement } from '../sql/statement.js'

/** Runs the planner's own statements, all in one snapshot. */
export interface Reader {
  query: Query
  newStatement(): Statement
}

/** Runs a statement that gives one value for each item. An item has an answer from each shard, if there are several. */
export async function askEach<Item, Value>(
  { query, newStatement }: Reader,
  items: Item[],
  valueFor: (statement: Statement, item: Item) => string,
): Promise<Value[][]> {
  if (items.length === 0) return []
  const statement = newStatement()
  const values = items.map((item) => `to_json(${valueFor(statement, item)})`)
  const select = `SELECT to_json(ARRAY[${values.join()}]) AS answers`
  const rows = await readHistory<{ answers: Value[] }>(query, {
    select,
    values: statement.values,
    columns: 'answers json',
  })
  return items.map((_, index) => rows.map(({ answers }) => answers[index] as Value))
}
