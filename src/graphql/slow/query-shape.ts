import type { Selected } from '../query-tree.js'
import { given } from '../sql/conditions.js'

const LONGEST_SHAPE = 1000
const CONNECTIVES = ['_and', '_or', '_not', '_cast']

/** A field as it was asked for, with ? for each value. It holds only names of the schema, so it can be logged. */
export function shapeOf(field: Selected): string {
  const shape = fieldShape(field)
  return shape.length > LONGEST_SHAPE ? `${shape.slice(0, LONGEST_SHAPE)}...` : shape
}

function fieldShape({ name, args, children }: Selected): string {
  const written = given(args).map(([key, value]) => `${key}: ${argumentShape(key, value)}`)
  const selection = children.length > 0 ? ` { ${children.map(fieldShape).join(' ')} }` : ''
  return `${name}${written.length > 0 ? `(${written.join(', ')})` : ''}${selection}`
}

function argumentShape(name: string, value: unknown): string {
  if (['where', 'actions', 'table_deltas'].includes(name)) return filterShape(value)
  if (name === 'order_by' || name === 'distinct_on') return namesShape(value)
  if (name !== 'cursor') return '?'
  return listShape(value, (cursor) =>
    objectShape(cursor, (key, inner) => (key === 'ordering' ? namesShape(inner) : objectShape(inner, () => '?'))),
  )
}

const objectShape = (object: unknown, shapeOfValue: (key: string, value: unknown) => string): string =>
  `{${given(object)
    .map(([key, value]) => `${key}: ${shapeOfValue(key, value)}`)
    .join(', ')}}`

/** Items of the same shape are written once, and a list of one as that item. */
function listShape(list: unknown, shapeOfItem: (item: unknown) => string): string {
  const shapes = [list].flat().map(shapeOfItem)
  return shapes.length === 1 ? shapes.join() : `[${[...new Set(shapes)].join(', ')}]`
}

/** For what holds only names and enum values. */
const namesShape = (value: unknown): string =>
  listShape(value, (item) => (typeof item === 'string' ? item : objectShape(item, (_, inner) => namesShape(inner))))

/** An operand may be JSON, whose keys are the client's too. */
const filterShape = (filter: unknown): string =>
  listShape(filter, (item) =>
    typeof item === 'object'
      ? objectShape(item, (key, inner) =>
          key.startsWith('_') && !CONNECTIVES.includes(key) ? '?' : filterShape(inner),
        )
      : '?',
  )
