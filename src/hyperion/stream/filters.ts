// A filter is tested on a row as the client will see it. What an index can serve is also asked of the database, as a
// condition that every match meets, so that a replay passes over the blocks that have none.

import { badParameter, choice, quoted, text } from '../api/parameters.js'
import type { Kind, Where } from './kinds.js'
import { OPERATORS, type Operator, type Scalar, TESTS } from './operators.js'
import { type Fields, isObject, readField } from './request.js'

export interface Filters {
  matches(item: Fields): boolean
  where: Where
}

interface Filter {
  /** Of the action or the table, for a field such as `@transfer.to`. */
  name?: string
  path: string[]
  operator: Operator
  /** Any one of them will do. */
  values: Scalar[]
}

const [MOST_FILTERS, MOST_VALUES, LONGEST_FIELD] = [100, 100, 200]
const OPERATOR = choice('', Object.fromEntries(OPERATORS.map((operator) => [operator, operator])))
const FILTER_OP = choice('', { and: 'and', or: 'or' })

export function readFilters(kind: Kind, fields: Fields): Filters {
  const given = fields.filters ?? []
  if (!Array.isArray(given) || given.length > MOST_FILTERS)
    throw badParameter('filters', `must be a list of at most ${MOST_FILTERS} objects with a field and a value`)
  const filters = given.map((one, index) => readFilter(kind, one, `filters[${index}]`))
  const needsAll = readField('filter_op', fields.filter_op, FILTER_OP) !== 'or' || filters.length === 0
  const conditions = filters.map((filter) => conditionOf(kind, filter))
  const isOpen = conditions.some((one) => one.length === 0)
  return {
    matches: (item) => filters[needsAll ? 'every' : 'some']((filter) => holds(kind, filter, item)),
    where: needsAll ? { _and: conditions.flat() } : isOpen ? {} : { _or: conditions.map((_and) => ({ _and })) },
  }
}

const isScalar = (value: unknown): value is Scalar => ['string', 'number', 'boolean'].includes(typeof value)

function readFilter(kind: Kind, given: unknown, place: string): Filter {
  if (!isObject(given)) throw badParameter(place, 'must be an object with a field and a value')
  const field = readField(`${place}.field`, given.field, text('')) ?? ''
  const found = field.length <= LONGEST_FIELD ? pathOf(kind, field) : undefined
  if (!found) throw badParameter(`${place}.field`, `must be a field such as ${kind.examples}, and is ${quoted(field)}`)
  const values = [given.value].flat()
  if (values.length === 0 || values.length > MOST_VALUES || !values.every(isScalar))
    throw badParameter(`${place}.value`, `must be text, a number, a boolean, or a list of 1 to ${MOST_VALUES} of those`)
  return { ...found, values, operator: readField(`${place}.operator`, given.operator, OPERATOR) ?? 'eq' }
}

function pathOf({ data, fields }: Kind, field: string): Pick<Filter, 'name' | 'path'> | undefined {
  const [first = '', ...rest] = field.split('.')
  if ([first, ...rest].includes('')) return undefined
  if (first === 'data') return { path: [...data, ...rest] }
  if (fields.includes(first)) return { path: [first, ...rest] }
  return rest.length > 0 ? { name: first.replace(/^@/, ''), path: [...data, ...rest] } : undefined
}

const isIndex = (step: string): boolean => /^\d+$/.test(step)

/** A path goes on into each item of a list, unless it names one by its number. */
const valuesAt = (item: unknown, path: string[]): unknown[] =>
  path.reduce(
    (values: unknown[], step) =>
      (isIndex(step) ? values : values.flat()).flatMap((value) =>
        typeof value === 'object' && value !== null && Object.hasOwn(value, step) ? [(value as Fields)[step]] : [],
      ),
    [item],
  )

function holds(kind: Kind, { name, path, operator, values }: Filter, item: Fields): boolean {
  if (name !== undefined && valuesAt(item, kind.name.path)[0] !== name) return false
  const found = valuesAt(item, path).filter((value) => value !== undefined)
  // A list contains its items, and not parts of them.
  const asksEqual = operator === 'ne' || (operator === 'contains' && found.some(Array.isArray))
  const test = TESTS[asksEqual ? 'eq' : operator]
  const passes = found.flat().some((actual) => isScalar(actual) && values.some((wanted) => test(actual, wanted)))
  return operator === 'ne' ? found.length > 0 && !passes : passes
}

/** Conditions that each match meets. */
function conditionOf(kind: Kind, { name, path, operator, values }: Filter): Where[] {
  const ofName = name === undefined ? [] : [{ [kind.name.column]: { _eq: name } }]
  // Postgres takes neither a NUL nor half a character, and does not spell floats as JavaScript does.
  const isPlain = (value: Scalar): boolean =>
    typeof value === 'number' ? Number.isSafeInteger(value) : !/[\0\p{Cs}]/u.test(String(value))
  if (operator !== 'eq' || !values.every(isPlain)) return ofName
  const _in = values.map(String)
  const column = kind.columns.get(path.join('.'))
  if (column) return [{ [column]: { _in } }]
  const steps = kind.data.every((step, index) => path[index] === step) ? path.slice(kind.data.length) : []
  if (!steps[0] || kind.derived.includes(steps[0]) || steps.some(isIndex)) return ofName
  return [...ofName, { data: { _at: { path: [steps.map((step) => `[${JSON.stringify(step)}]`).join('')], _in } } }]
}
