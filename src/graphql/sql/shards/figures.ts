import type { Relation } from '../../model/model.js'
import type { Statement } from '../statement.js'
import { Cargo, type Carried } from './carried.js'

/** An aggregate function with its arguments. A count may have any number of those, and the others have one. */
export interface Figure {
  operation: string
  of: Carried[]
  isDistinct?: boolean
}

/** Gives the SQL of a figure. */
export type Aggregator = (figure: Figure) => string

export const directly: Aggregator = ({ operation, of, isDistinct }) =>
  of.length === 0 ? 'count(*)' : `${operation}(${isDistinct ? 'DISTINCT ' : ''}(${of.map(({ sql }) => sql).join()}))`

/** Over rows that have been carried to the coordinator one by one. */
export const ofCarriedRows =
  (cargo: Cargo, row: string): Aggregator =>
  (figure) =>
    directly({ ...figure, of: figure.of.map((value) => ({ ...value, sql: `${row}.${cargo.add(value)}` })) })

/**
 * A subquery for an expression of some figures. `from` is the FROM and WHERE of their rows. Each shard adds up its own,
 * and sends one row, or one for each value that is to be counted once.
 */
export function addedUp(statement: Statement, from: () => string, build: (aggregate: Aggregator) => string): string {
  const [cargo, groups, row] = [new Cargo(), new Set<string>(), statement.alias()]
  const total = (sql: string): string => `sum(${row}.${cargo.add({ sql, type: 'numeric' })})`
  const expression = build((figure) => {
    const { operation, of, isDistinct } = figure
    const { sql, type } = of[0] ?? { sql: '', type: '' }
    if (isDistinct && of.length > 0) {
      for (const value of of) groups.add(value.sql)
      return ofCarriedRows(cargo, row)(figure)
    }
    if (operation === 'count') return `coalesce(${total(directly(figure))}, 0)::bigint`
    if (operation === 'min' || operation === 'max')
      return `${operation}(${row}.${cargo.add({ sql: directly(figure), type })})`
    const sum = total(`sum(${sql})`)
    if (operation === 'sum') return sum
    const count = total(`count(${sql})`)
    return operation === 'avg'
      ? `(${sum} / ${count})`
      : spread(operation, count, sum, total(`sum((${sql})::numeric * (${sql}))`))
  })
  cargo.add({ sql: 'count(*)', type: 'numeric' })
  const grouping = groups.size > 0 ? `GROUP BY ${[...groups].join()}` : ''
  const parts = statement.gather(cargo.columns, () => `SELECT ${cargo.list} ${from()} ${grouping}`)
  return `(SELECT ${expression} FROM (${parts}) ${row} GROUP BY ())`
}

/** A subquery for one figure of a relation's rows, wherever they lie. */
export const figureOf = (statement: Statement, relation: Relation, from: () => string, figure: Figure): string =>
  statement.gathers(relation)
    ? addedUp(statement, from, (aggregate) => aggregate(figure))
    : `(SELECT ${directly(figure)} ${from()})`

/** A variance or a standard deviation, by the steps in which Postgres works it out. */
function spread(operation: string, count: string, sum: string, squares: string): string {
  const freedom = operation.endsWith('_pop') ? count : `(${count} - 1)`
  const excess = `(${count} * ${squares} - ${sum} * ${sum})`
  const variance = `(${excess} / (${count} * ${freedom}))`
  // Without more digits, the root would be rounded twice.
  const root = `round(sqrt(round(${variance}, scale(${variance}) + 20)), scale(${variance}))`
  const value = operation.startsWith('stddev') ? root : variance
  return `CASE WHEN ${freedom} < 1 THEN NULL WHEN ${excess} <= 0 THEN 0 ELSE ${value} END`
}
