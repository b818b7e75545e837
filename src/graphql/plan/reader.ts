import type { Query } from '../../postgres/read-pool.js'
import type { Statement } from '../sql/statement.js'

/** Runs the planner's own statements, all in one snapshot. */
export interface Reader {
  query: Query
  newStatement(): Statement
}

/** Runs a statement that gives one value for each item. */
export async function askEach<Item, Value>(
  { query, newStatement }: Reader,
  items: Item[],
  valueFor: (statement: Statement, item: Item) => string,
): Promise<Value[]> {
  if (items.length === 0) return []
  const statement = newStatement()
  const values = items.map((item) => `to_json(${valueFor(statement, item)})`)
  const [row] = await query<{ all: Value[] }>(`SELECT to_json(ARRAY[${values.join()}]) AS all`, statement.values)
  return row?.all ?? []
}
