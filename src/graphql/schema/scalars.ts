import {
  GraphQLBoolean,
  GraphQLEnumType,
  GraphQLFloat,
  type GraphQLInputFieldConfigMap,
  GraphQLInputObjectType,
  type GraphQLInputType,
  GraphQLInt,
  GraphQLList,
  GraphQLNonNull,
  type GraphQLNullableType,
  GraphQLScalarType,
  GraphQLString,
} from 'graphql'
import type { ColumnType, ScalarName } from '../model/column-types.js'

export const required = <Type extends GraphQLNullableType>(type: Type): GraphQLNonNull<Type> => new GraphQLNonNull(type)
export const listOf = <Type extends GraphQLNullableType>(type: Type): GraphQLList<GraphQLNonNull<Type>> =>
  new GraphQLList(required(type))

export const SCALARS: Record<ScalarName, GraphQLScalarType> = {
  String: GraphQLString,
  Int: GraphQLInt,
  Float: GraphQLFloat,
  Boolean: GraphQLBoolean,
  jsonb: new GraphQLScalarType({ name: 'jsonb', description: 'Any JSON value.' }),
  timestamptz: new GraphQLScalarType({
    name: 'timestamptz',
    description: 'A time, such as 2026-01-15T12:34:56.5+00:00.',
  }),
  uuid: new GraphQLScalarType({ name: 'uuid', description: 'A UUID.' }),
}

export function enumOf(name: string, description: string, values: [string, string][]): GraphQLEnumType {
  return new GraphQLEnumType({
    name,
    description,
    values: Object.fromEntries(values.map(([value, description]) => [value, { description }])),
  })
}

export const ORDER_BY = enumOf('order_by', 'A direction of sorting.', [
  ['asc', 'Ascending, nulls last.'],
  ['asc_nulls_first', 'Ascending, nulls first.'],
  ['asc_nulls_last', 'Ascending, nulls last.'],
  ['desc', 'Descending, nulls first.'],
  ['desc_nulls_first', 'Descending, nulls first.'],
  ['desc_nulls_last', 'Descending, nulls last.'],
])

export const CURSOR_ORDERING = enumOf('cursor_ordering', 'The direction of a stream.', [
  ['ASC', 'Ascending.'],
  ['DESC', 'Descending.'],
])

/** Each with its SQL. */
export const COMPARISONS = { _eq: '=', _neq: '<>', _gt: '>', _gte: '>=', _lt: '<', _lte: '<=' }
export const PATTERNS = {
  _like: 'LIKE',
  _nlike: 'NOT LIKE',
  _ilike: 'ILIKE',
  _nilike: 'NOT ILIKE',
  _similar: 'SIMILAR TO',
  _nsimilar: 'NOT SIMILAR TO',
  _regex: '~',
  _nregex: '!~',
  _iregex: '~*',
  _niregex: '!~*',
}
export const CONTAINMENTS = { _contains: '@>', _contained_in: '<@' }

const operators = (all: Record<string, string>, type: GraphQLInputType): GraphQLInputFieldConfigMap =>
  Object.fromEntries(Object.entries(all).map(([name, sql]) => [name, { type, description: `Postgres's ${sql}.` }]))

function comparison(
  name: string,
  type: GraphQLScalarType | GraphQLList<GraphQLInputType>,
  more: GraphQLInputFieldConfigMap = {},
): GraphQLInputObjectType {
  const membership = type instanceof GraphQLList ? {} : operators({ _in: 'IN', _nin: 'NOT IN' }, listOf(type))
  const fields = {
    ...operators(COMPARISONS, type),
    ...membership,
    ...operators({ _is_null: 'IS NULL' }, GraphQLBoolean),
    ...more,
  }
  return new GraphQLInputObjectType({
    name: `${name}_comparison_exp`,
    description: `Conditions on a ${name}, all of which must hold.`,
    fields,
  })
}

const strings = comparison('String', GraphQLString, operators(PATTERNS, GraphQLString))
const cast = new GraphQLInputObjectType({
  name: 'jsonb_cast_exp',
  description: 'Conditions on JSON as text.',
  fields: { String: { type: strings, description: 'Its text.' } },
})
const atPath = new GraphQLInputObjectType({
  name: 'jsonb_at_exp',
  description: 'Conditions on the scalars at a path within JSON, all of which must hold.',
  fields: {
    path: {
      type: required(listOf(GraphQLString)),
      description: 'One path or several, such as $.a.b. A path goes on into each item of a list.',
    },
    _in: {
      type: listOf(GraphQLString),
      description:
        'One of them is one of these strings, or the number or Boolean that it spells. An index serves this.',
    },
    text: { type: strings, description: 'The text of one of them meets this.' },
    number: {
      type: strings,
      description: 'That same one is a number, a decimal string or an asset, and meets this as a number.',
    },
    sum: { type: strings, description: 'The sum of all such numbers meets this.' },
  },
})
const FOR_LISTS = new Map(
  Object.values(SCALARS).map((scalar) => [
    scalar.name,
    comparison(`${scalar.name}_array`, listOf(scalar), operators(CONTAINMENTS, listOf(scalar))),
  ]),
)

const BY_SCALAR: Record<ScalarName, GraphQLInputObjectType> = {
  String: strings,
  Int: comparison('Int', GraphQLInt),
  Float: comparison('Float', GraphQLFloat),
  Boolean: comparison('Boolean', GraphQLBoolean),
  timestamptz: comparison('timestamptz', SCALARS.timestamptz),
  uuid: comparison('uuid', SCALARS.uuid),
  jsonb: comparison('jsonb', SCALARS.jsonb, {
    ...operators(CONTAINMENTS, SCALARS.jsonb),
    ...operators({ _has_key: '?' }, GraphQLString),
    ...operators({ _has_keys_all: '?&', _has_keys_any: '?|' }, listOf(GraphQLString)),
    _at: { type: atPath, description: 'Conditions on what it has at a path.' },
    _cast: { type: cast, description: 'Conditions on it as another type.' },
  }),
}

export const comparisonFor = ({ scalar, isList }: ColumnType): GraphQLInputObjectType =>
  (isList && FOR_LISTS.get(scalar)) || BY_SCALAR[scalar]

export const inputFor = ({ scalar, isList }: ColumnType) => (isList ? listOf(SCALARS[scalar]) : SCALARS[scalar])
