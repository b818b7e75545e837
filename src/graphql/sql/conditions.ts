import { Refusal } from '../../runtime/refusal.js'
import { isOfTable } from '../../store/state/typed-fields.js'
import type { Arguments } from '../arguments.js'
import { type ColumnType, TYPES } from '../model/column-types.js'
import {
  columnOf,
  type Member,
  memberOf,
  type Relation,
  type Relationship,
  relationshipOf,
  sourceOf,
} from '../model/model.js'
import { COMPARISONS, CONTAINMENTS, PATTERNS } from '../schema/scalars.js'
import { dependencyOn } from './dependencies.js'
import { type AtPath, jsonpathsOfScalars, jsonpathsOfValues, numberIn } from './json-paths.js'
import { isReceivedBy, knownRecvSequenceOf } from './received.js'
import { carried } from './shards/carried.js'
import { ofChain } from './shards/chains.js'
import { type Figure, figureOf } from './shards/figures.js'
import { allOf, type Statement } from './statement.js'

export const given = (object: unknown): [string, unknown][] =>
  Object.entries(object ?? {}).filter(([, value]) => value !== null && value !== undefined)

/** The condition for a relation's own rows, which also notes that the statement depends on them. */
export function rowsWhere(statement: Statement, relation: Relation, row: string, where: unknown): string {
  statement.dependencies.push(dependencyOn(relation, where))
  return [...ownRows(relation, row), boolExp(statement, relation, row, where)].join(' AND ')
}

/** For a typed relation, the condition that picks its rows out of all. */
export const ownRows = ({ only }: Relation, row: string): string[] =>
  only ? [isOfTable(`${row}.`, only.contract, only.column, only.name)] : []

function boolExp(
  statement: Statement,
  holder: Relation | { members: Member[] },
  row: string,
  expression: unknown,
): string {
  const inner = (value: unknown): string => boolExp(statement, holder, row, value)
  return allOf(
    given(expression).map(([key, value]) => {
      if (key === '_and') return allOf((value as unknown[]).map(inner))
      if (key === '_or') return `(${(value as unknown[]).map(inner).join(' OR ') || 'false'})`
      if (key === '_not') return `NOT ${inner(value)}`
      const member = memberOf(holder, key)
      if (member?.kind === 'struct') return boolExp(statement, member, member.sql(row), value)
      if (member)
        return comparison(statement, member.kind === 'list' ? TYPES.json : member.type, member.sql(row), value)
      if (key === 'received' && !(holder as Relation).app) return ofReceived(statement, row, value as Received)
      return key === 'account' && !(holder as Relation).app
        ? ofAccount(statement, row, value)
        : related(statement, holder as Relation, row, key, value)
    }),
  )
}

export function comparison(statement: Statement, type: ColumnType, column: string, operators: unknown): string {
  return allOf(
    Object.entries(operators as Arguments).map(([operator, value]) => {
      if (value === null) throw unexpectedNull(operator)
      if (operator === '_is_null') return `${column} IS ${value ? '' : 'NOT '}NULL`
      if (operator === '_cast')
        return comparison(statement, TYPES.text, `(${column})::text`, (value as Arguments).String ?? {})
      if (operator === '_at') return atPath(statement, column, value as AtPath)
      if (operator === '_has_key') return `${column} ? ${statement.value(TYPES.text, value)}`
      if (operator.startsWith('_has_keys'))
        return `${column} ${operator.endsWith('all') ? '?&' : '?|'} ${statement.list(TYPES.text, value as string[])}`
      if (operator === '_nin') return `${column} <> ALL (${statement.list(type, value as unknown[])})`
      if (operator === '_in') return membership(statement, type, column, value as unknown[])
      if (operator in PATTERNS) {
        // Names are stored as bytes, under which only ASCII has a letter case.
        const text = `${type.shown?.(column) ?? column}${/^_n?i/.test(operator) ? ' COLLATE "default"' : ''}`
        const pattern = statement.value(type === TYPES.id && operator.endsWith('like') ? type : TYPES.text, value)
        return `(${text}) ${PATTERNS[operator as keyof typeof PATTERNS]} ${pattern}`
      }
      const operand = statement.value(type, value)
      const test = `${column} ${{ ...COMPARISONS, ...CONTAINMENTS }[operator]} ${operand}`
      const length = operator === '_eq' && type.indexedPrefix
      return length ? `left(${column}, ${length}) = left(${operand}, ${length}) AND ${test}` : test
    }),
  )
}

function atPath(statement: Statement, column: string, at: AtPath): string {
  if (at._in === null) throw unexpectedNull('_in')
  const scalars = (): string => `
    FROM unnest(${statement.texts('jsonpath', jsonpathsOfScalars(at))}) paths (at_path),
      jsonb_path_query(${column}, at_path) scalars (at_value)`
  const text = `((at_value #>> '{}') COLLATE "C")`
  const conditions = at._in ? [`${column} @? ANY (${statement.texts('jsonpath', jsonpathsOfValues(at))})`] : []
  if (at.text || at.number || !(at._in || at.sum)) {
    const ofText = comparison(statement, TYPES.text, text, at.text ?? {})
    const ofNumber = comparison(statement, TYPES.decimal, `(${numberIn(text)})`, at.number ?? {})
    conditions.push(`EXISTS (SELECT ${scalars()} WHERE ${ofText} AND ${ofNumber})`)
  }
  if (at.sum)
    conditions.push(
      `(SELECT ${comparison(statement, TYPES.decimal, 'at_sum', at.sum)} IS TRUE
        FROM (SELECT sum(${numberIn(text)}) AS at_sum ${scalars()}) sums)`,
    )
  return allOf(conditions)
}

function membership(statement: Statement, type: ColumnType, column: string, values: unknown[]): string {
  const test = `${column} = ANY (${statement.list(type, values)})`
  const length = type.indexedPrefix
  if (!length) return test
  const prefixes = values.map((value) => [...String(value)].slice(0, length).join(''))
  return `left(${column}, ${length}) = ANY (${statement.list(type, prefixes)}) AND ${test}`
}

function ofAccount(statement: Statement, row: string, operators: unknown): string {
  if (Object.keys(operators as Arguments).some((operator) => operator !== '_eq' && operator !== '_in')) {
    throw new Refusal('validation-failed', 'account takes only _eq and _in')
  }
  // The planner finds the rows in the account index. This tests one that is at hand, and reads nothing more.
  return allOf(
    Object.entries(operators as Arguments).map(([operator, value]) => {
      if (value === null) throw unexpectedNull(operator)
      const names = statement.list(TYPES.text, operator === '_in' ? (value as string[]) : [value])
      return `(ARRAY[${row}.contract, ${row}.receiver] || ${row}.notified && ${names}
        OR jsonb_path_query_array(${row}."authorization", 'lax $[*].actor') ?| ${names})`
    }),
  )
}

/** The filter `received` of actions. */
export interface Received {
  by: string
  recv_sequence?: Arguments | null
}

function ofReceived(statement: Statement, row: string, { by, recv_sequence }: Received): string {
  const account = statement.value(TYPES.text, by)
  const isInRange = comparison(statement, TYPES.sequence, knownRecvSequenceOf(row, account), recv_sequence ?? {})
  // Postgres may test the two sides of an AND in either order.
  return `CASE WHEN ${isReceivedBy(row, account)} THEN ${isInRange} ELSE false END`
}

const unexpectedNull = (operator: string): Refusal =>
  new Refusal('validation-failed', `unexpected null value for ${operator}: use _is_null to ask for null`)

/** Every action has its transaction, so a column that joins the two can be read from the action, by its own index. */
export const isSharedColumn = (relationship: Relationship, name: string): boolean =>
  relationship.name === 'transaction' && relationship.on.some(([, theirs]) => theirs === name)

function related(statement: Statement, relation: Relation, row: string, key: string, expression: unknown): string {
  const relationship = relationshipOf(relation, key.replace(/_aggregate$/, '')) as Relationship
  const target = statement.relation(relationship.target)
  if (statement.lacks(target))
    return ofChain(statement, row, 'boolean', (chain) => related(statement, relation, chain, key, expression))
  const other = statement.alias()
  const rows = (where: unknown): string =>
    `FROM ${sourceOf(target)} ${other}
     WHERE ${statement.join(relationship, row, other)} AND ${rowsWhere(statement, target, other, where)}`
  if (relationship.name !== key) {
    const count = (expression as Arguments).count as Arguments | undefined
    if (!count) return 'true'
    const figure = countOf(target, other, count.arguments, count.distinct)
    const counted = figureOf(statement, target, () => rows(count.filter), figure)
    return comparison(statement, TYPES.integer, counted, count.predicate)
  }
  const shared = given(expression).filter(([name]) => isSharedColumn(relationship, name))
  const rest = given(expression).filter(([name]) => !isSharedColumn(relationship, name))
  const matches = (): string => rows(Object.fromEntries(rest))
  const some = (): string =>
    statement.gathers(target)
      ? statement.gather('one integer', () => `SELECT 1 ${matches()} LIMIT 1`)
      : `SELECT ${matches()}`
  const exists = rest.length > 0 || shared.length === 0 ? [`EXISTS (${some()})`] : []
  return allOf([boolExp(statement, relation, row, Object.fromEntries(shared)), ...exists])
}

export const countOf = (relation: Relation, row: string, columns: unknown, distinct: unknown): Figure => ({
  operation: 'count',
  of: ((columns ?? []) as string[]).map((name) => carried(columnOf(relation, name), row)),
  isDistinct: Boolean(distinct),
})
