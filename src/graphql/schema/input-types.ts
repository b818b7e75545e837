import {
  GraphQLBoolean,
  type GraphQLEnumType,
  type GraphQLFieldConfigArgumentMap,
  type GraphQLInputFieldConfig,
  GraphQLInputObjectType,
  GraphQLInt,
  GraphQLList,
  type GraphQLNamedType,
} from 'graphql'
import { TYPES } from '../model/column-types.js'
import { AGGREGATES, aggregated, type Column, type Member, type Model, type Relation } from '../model/model.js'
import { CURSOR_ORDERING, comparisonFor, enumOf, listOf, ORDER_BY, required, SCALARS } from './scalars.js'

type Fields = [string, GraphQLInputFieldConfig][]

export const plainColumns = ({ members }: Relation): Column[] => members.filter((member) => member.kind === 'column')

const TYPE_SUFFIXES = [
  ...['', '_bool_exp', '_order_by', '_select_column', '_stream_cursor_input', '_stream_cursor_value_input'],
  ...['', '_fields', '_order_by', '_bool_exp', '_bool_exp_count'].map((suffix) => `_aggregate${suffix}`),
  ...AGGREGATES.flatMap((operation) => [`_${operation}_fields`, `_${operation}_order_by`]),
]

/**
 * Makes each type once. An ABI's names can equal any other type's, so a name that is taken gets a number.
 * Letter case does not tell names apart, since code generators change it.
 */
export class TypeRegistry {
  private readonly types = new Map<string, GraphQLNamedType>()
  private readonly names = new Set<string>()
  private readonly owners = new Map<string, string>()

  /** Keeps the names of a relation's types from relations that come later, whichever is first to make its types. */
  reserve(relation: string): void {
    for (const name of TYPE_SUFFIXES.map((suffix) => `${relation}${suffix}`.toLowerCase()))
      if (!this.owners.has(name)) this.owners.set(name, relation)
  }

  /** The parts of the path, joined, are its name. */
  once<Type extends GraphQLNamedType>(
    kind: 'object' | 'input' | 'enum',
    path: string[],
    make: (name: string) => Type,
  ): Type {
    const key = [kind, ...path].join(' ')
    if (!this.types.has(key)) {
      const isTaken = (name: string): boolean => this.names.has(name) || (this.owners.get(name) ?? path[0]) !== path[0]
      let name = path.join('_')
      for (let number = 2; isTaken(name.toLowerCase()); number++) name = `${path.join('_')}_${number}`
      this.names.add(name.toLowerCase())
      this.types.set(key, make(name))
    }
    return this.types.get(key) as Type
  }
}

/** The arguments with which a relation is filtered, sorted and paged. */
export class InputTypes {
  constructor(
    private readonly model: Model,
    private readonly registry: TypeRegistry,
  ) {}

  listArguments(relation: Relation): GraphQLFieldConfigArgumentMap {
    return {
      distinct_on: {
        type: listOf(this.selectColumn(relation)),
        description: 'Only the first row for each value of these. They must lead order_by.',
      },
      limit: { type: GraphQLInt, description: 'The most rows to give.' },
      offset: { type: GraphQLInt, description: 'How many rows to pass over.' },
      order_by: { type: listOf(this.orderBy(relation)), description: 'How to sort the rows.' },
      where: { type: this.boolExp(relation), description: 'Which rows to give.' },
    }
  }

  streamArguments(relation: Relation): GraphQLFieldConfigArgumentMap {
    const value = this.input(
      [relation.name, 'stream_cursor_value_input'],
      'The one column of a stream, with the value after which it starts.',
      () =>
        plainColumns(relation).flatMap(
          ({ name, description, type }): Fields =>
            type.isList ? [] : [[name, { type: SCALARS[type.scalar], description }]],
        ),
    )
    const cursor = this.input([relation.name, 'stream_cursor_input'], 'Where a stream starts.', () => [
      ['initial_value', { type: required(value), description: 'The column and its value.' }],
      ['ordering', { type: CURSOR_ORDERING, description: 'By default ascending.' }],
    ])
    return {
      batch_size: {
        type: required(GraphQLInt),
        description: 'The most rows in a batch, apart from ties with its last.',
      },
      cursor: { type: required(new GraphQLList(cursor)), description: 'Where to start.' },
      where: { type: this.boolExp(relation), description: 'Which rows to give.' },
    }
  }

  selectColumn(relation: Relation): GraphQLEnumType {
    const values = plainColumns(relation).map(({ name, description }): [string, string] => [name, description])
    return this.registry.once('enum', [relation.name, 'select_column'], (name) =>
      enumOf(name, `A column of ${relation.name}.`, values),
    )
  }

  boolExp(relation: Relation): GraphQLInputObjectType {
    const account = {
      type: comparisonFor(TYPES.text),
      description: 'An account that authorised it, ran it or was notified of it. Takes _eq and _in.',
    }
    const ofActions = (): Fields => [
      ['account', account],
      ['received', { type: this.received(), description: 'An account ran it, or was notified of it.' }],
    ]
    return this.conditions([relation.name], relation.members, () => [
      ...(relation.table === 'actions' ? ofActions() : []),
      ...this.related(relation, (target, many, name, description) => [
        [name, { type: this.boolExp(target), description }],
        ...(many ? ([[`${name}_aggregate`, { type: this.aggregateBoolExp(target), description }]] as Fields) : []),
      ]),
    ])
  }

  private received(): GraphQLInputObjectType {
    return this.input(['actions', 'received_exp'], 'A trace that an account received.', () => [
      ['by', { type: required(SCALARS.String), description: 'The account.' }],
      [
        'recv_sequence',
        {
          type: comparisonFor(TYPES.sequence),
          description: "The account's count of such traces, from 1. It compares as a number.",
        },
      ],
    ])
  }

  private conditions(path: string[], members: Member[], more: () => Fields = () => []): GraphQLInputObjectType {
    const self: GraphQLInputObjectType = this.input(
      [...path, 'bool_exp'],
      `Conditions on ${path.join('.')}, all of which must hold.`,
      () => [
        ['_and', { type: listOf(self), description: 'All of these.' }],
        ['_or', { type: listOf(self), description: 'Any of these.' }],
        ['_not', { type: self, description: 'Not this.' }],
        ...members.map((member): Fields[number] => {
          const type =
            member.kind === 'struct'
              ? this.conditions([...path, member.name], member.members)
              : comparisonFor(member.kind === 'list' ? TYPES.json : member.type)
          return [member.name, { type, description: member.description }]
        }),
        ...more(),
      ],
    )
    return self
  }

  private aggregateBoolExp(relation: Relation): GraphQLInputObjectType {
    const count = this.input([relation.name, 'aggregate_bool_exp_count'], 'A condition on a number of rows.', () => [
      ['arguments', { type: listOf(this.selectColumn(relation)), description: 'The columns to count.' }],
      ['distinct', { type: GraphQLBoolean, description: 'Count each value once.' }],
      ['filter', { type: this.boolExp(relation), description: 'Which rows to count.' }],
      ['predicate', { type: required(comparisonFor(TYPES.integer)), description: 'What the count must be.' }],
    ])
    return this.input([relation.name, 'aggregate_bool_exp'], `Conditions on some ${relation.name} as a whole.`, () => [
      ['count', { type: count, description: 'On their number.' }],
    ])
  }

  private orderBy(relation: Relation): GraphQLInputObjectType {
    return this.sorting([relation.name], relation.members, () =>
      this.related(relation, (target, many, name, description) => [
        many
          ? [`${name}_aggregate`, { type: this.aggregateOrderBy(target), description }]
          : [name, { type: this.orderBy(target), description }],
      ]),
    )
  }

  private sorting(path: string[], members: Member[], more: () => Fields = () => []): GraphQLInputObjectType {
    return this.input([...path, 'order_by'], `How to sort by ${path.join('.')}.`, () => [
      ...members.map((member): Fields[number] => [
        member.name,
        {
          type: member.kind === 'struct' ? this.sorting([...path, member.name], member.members) : ORDER_BY,
          description: member.description,
        },
      ]),
      ...more(),
    ])
  }

  private aggregateOrderBy({ name, members }: Relation): GraphQLInputObjectType {
    return this.input([name, 'aggregate_order_by'], `How to sort by some ${name} as a whole.`, () => [
      ['count', { type: ORDER_BY, description: 'By their number.' }],
      ...AGGREGATES.filter((operation) => aggregated(members, operation).length > 0).map(
        (operation): Fields[number] => [
          operation,
          {
            type: this.sorting([name, operation], aggregated(members, operation)),
            description: `By their ${operation}.`,
          },
        ],
      ),
    ])
  }

  private related(
    relation: Relation,
    fields: (target: Relation, many: boolean, name: string, description: string) => Fields,
  ): Fields {
    return relation.relationships.flatMap(({ target, cardinality, name, description }) =>
      fields(this.model.get(target) as Relation, cardinality === 'many', name, description),
    )
  }

  private input(path: string[], description: string, fields: () => Fields): GraphQLInputObjectType {
    return this.registry.once(
      'input',
      path,
      (name) => new GraphQLInputObjectType({ name, description, fields: () => Object.fromEntries(fields()) }),
    )
  }
}
