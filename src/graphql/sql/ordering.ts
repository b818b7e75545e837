import { Refusal } from '../../runtime/refusal.js'
import type { ColumnType } from '../model/column-types.js'
import {
  type Column,
  columnOf,
  type Member,
  memberOf,
  type Relation,
  type Relationship,
  relationshipOf,
  sourceOf,
} from '../model/model.js'
import { given, isSharedColumn, rowsWhere } from './conditions.js'
import { type Carried, carriedType } from './shards/carried.js'
import { forEachChain } from './shards/chains.js'
import { figureOf } from './shards/figures.js'
import type { Statement } from './statement.js'

export interface SortKey {
  sql: string
  /** A value of the order_by enum. */
  direction: string
  /** Its SQL type and collation. */
  carriedAs: string
  /** Set if it is a value of the row itself, or of its typed data. */
  type?: ColumnType | undefined
  /** Set if it is a column of the row itself. */
  column?: Column
  /** Set if it is a column of the row's block: its name. */
  ofBlock?: string | undefined
  /** Whether it is a typed field of the row itself whose index gives this order. */
  isIndexed?: boolean
  /** The same, but not while the index is still being built. */
  hasBuiltIndex?: boolean
}

/** The parts of a SELECT. Whoever makes its source may apply them early, under the same alias. */
export interface RowList {
  /** The SQL relation that has the rows. */
  table: string
  row: string
  condition: string
  keys: SortKey[]
  /** The SQL of how many of the first rows are needed. Undefined: all. */
  reach?(): string
}

export const isDescending = (key: SortKey | undefined): boolean => key?.direction.startsWith('desc') ?? false

/** An index gives only the default place of nulls, which is all the same for a column that has none. */
export const orderClause = (keys: SortKey[]): string =>
  keys
    .map(
      ({ sql, direction, column }) =>
        `${sql} ${column?.nullable === false ? direction.split('_')[0] : direction.replaceAll('_', ' ')}`,
    )
    .join(', ')

/**
 * The keys asked for, led by those of distinct_on, and then the relation's own, so that the order is always the same.
 */
export function sortKeys(
  statement: Statement,
  relation: Relation,
  row: string,
  orderBy: unknown[],
  distinctOn: string[],
): SortKey[] {
  const own = (name: string, direction: string): SortKey => ({
    sql: columnOf(relation, name).sql(row),
    direction,
    carriedAs: carriedType(columnOf(relation, name).type),
    type: columnOf(relation, name).type,
    column: columnOf(relation, name),
  })
  const asked = orderBy.flatMap((one) => keysOf(statement, relation, row, one))
  const keys = asked.length > 0 ? asked : distinctOn.map((name) => own(name, 'asc'))
  const leading = keys.slice(0, new Set(distinctOn).size).map(({ column }) => column?.name)
  if (!distinctOn.every((name) => leading.includes(name)))
    throw new Refusal('validation-failed', '"distinct_on" columns must match initial "order_by" columns')
  const rest = relation.order.filter((name) => !keys.some(({ column }) => column?.name === name))
  return [...keys, ...rest.map((name) => own(name, isDescending(keys[0]) ? 'desc' : 'asc'))]
}

function keysOf(
  statement: Statement,
  holder: Relation | { members: Member[] },
  row: string,
  orderBy: unknown,
): SortKey[] {
  return given(orderBy).flatMap(([name, value]): SortKey[] => {
    const member = memberOf(holder, name)
    if (member?.kind === 'struct')
      return keysOf(statement, member, member.sql(row), value).map((key) => ({ ...key, column: undefined }))
    if (member) {
      const column = member.kind === 'column' ? member : undefined
      const isIndexed = (column?.indexed || column?.awaitsIndex) && !column.type.indexedPrefix
      const index = { isIndexed, hasBuiltIndex: isIndexed && column?.indexed }
      const carriedAs = column ? carriedType(column.type) : 'jsonb'
      return [{ sql: member.sql(row), direction: value as string, carriedAs, type: column?.type, column, ...index }]
    }

    const relationship = relationshipOf(holder as Relation, name.replace(/_aggregate$/, '')) as Relationship
    const target = statement.relation(relationship.target)
    if (statement.lacks(target)) {
      const { built, onShard } = forEachChain(statement, row, (chain) =>
        keysOf(statement, holder, chain, { [name]: value }),
      )
      return built.map((key) => ({ ...key, sql: onShard({ sql: key.sql, type: key.carriedAs }) }))
    }
    const other = statement.alias()
    const from = (): string => `FROM ${sourceOf(target)} ${other}
      WHERE ${statement.join(relationship, row, other)} AND ${rowsWhere(statement, target, other, {})}`
    const through = ({ sql, direction, carriedAs, column }: SortKey): SortKey => ({
      sql: `(SELECT ${sql} ${from()})`,
      direction,
      carriedAs,
      ofBlock: target.table === 'blocks' ? column?.name : undefined,
    })
    const byFigure = (operation: string, direction: string, ...of: Carried[]): SortKey => ({
      sql: figureOf(statement, target, from, { operation, of }),
      direction,
      carriedAs: (['min', 'max'].includes(operation) && of[0]?.type) || 'numeric',
    })
    return given(value).flatMap(([key, inner]) => {
      if (isSharedColumn(relationship, key)) return keysOf(statement, holder, row, { [key]: inner })
      if (relationship.name === name) return keysOf(statement, target, other, { [key]: inner }).map(through)
      if (key === 'count') return byFigure(key, inner as string)
      return keysOf(statement, target, other, inner).map(({ sql, direction, carriedAs }) =>
        byFigure(key, direction, { sql, type: carriedAs }),
      )
    })
  })
}
