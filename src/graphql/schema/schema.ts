import {
  GraphQLBoolean,
  type GraphQLFieldConfig,
  GraphQLFloat,
  GraphQLInt,
  GraphQLList,
  GraphQLObjectType,
  type GraphQLOutputType,
  GraphQLSchema,
  GraphQLString,
  specifiedDirectives,
} from 'graphql'
import { AGGREGATES, aggregated, columnOf, type Member, type Model, type Relation } from '../model/model.js'
import { CACHED } from './directives.js'
import { InputTypes, plainColumns, TypeRegistry } from './input-types.js'
import { inputFor, listOf, required, SCALARS } from './scalars.js'

/** What a root field stands for. It is kept in the field's extensions. */
export type Root = { kind: 'list' | 'aggregate' | 'by_pk' | 'stream'; relation: Relation } | { kind: 'events' }

type Field = GraphQLFieldConfig<unknown, unknown>
type Fields = [string, Field][]

const TYPED_AGGREGATES = ['avg', 'max', 'min', 'sum']

const hasStream = (relation: Relation): boolean =>
  !relation.only && plainColumns(relation).some(({ type }) => !type.isList)

/** The schema has no resolvers: a query is compiled to SQL as a whole. */
export function buildSchema(model: Model): GraphQLSchema {
  const types = new OutputTypes(model)
  const relations = [...model.values()]
  const queries = relations.flatMap((relation) => types.rootFields(relation))
  const streams = relations.filter(hasStream).map((relation) => types.streamField(relation))
  return new GraphQLSchema({
    directives: [...specifiedDirectives, CACHED],
    query: types.object(['query_root'], 'All root fields of a request see one snapshot.', () => queries),
    subscription: types.object(
      ['subscription_root'],
      'A live query gives its whole result, and again whenever a commit changes it.',
      () => [...queries, ...streams, types.eventsField()],
    ),
  })
}

class OutputTypes {
  private readonly registry = new TypeRegistry()
  private readonly inputs: InputTypes

  constructor(private readonly model: Model) {
    for (const { name, app } of model.values()) if (app) this.registry.reserve(name)
    this.inputs = new InputTypes(model, this.registry)
  }

  rootFields(relation: Relation): Fields {
    const { name, description, key } = relation
    const timeTravel = {
      at_block: {
        type: GraphQLInt,
        description: 'Give the state at the end of this block: exactly, or the error history-incomplete.',
      },
    }
    const [list, aggregate] = this.listFields(name, description, relation).map(
      ([name, field], index): Fields[number] => [
        name,
        {
          ...field,
          args: { ...field.args, ...(relation.table === 'table_rows' && timeTravel) },
          extensions: { kind: index === 0 ? 'list' : 'aggregate', relation },
        },
      ],
    ) as [Fields[number], Fields[number]]
    if (!key) return [list, aggregate]
    const args = Object.fromEntries(
      key
        .map((part) => columnOf(relation, part))
        .map(({ name, description, type }) => [name, { type: required(inputFor(type)), description }]),
    )
    return [
      list,
      aggregate,
      [`${name}_by_pk`, { type: this.row(relation), description, args, extensions: { kind: 'by_pk', relation } }],
    ]
  }

  streamField(relation: Relation): Fields[number] {
    const description = `The rows of ${relation.name} past a cursor, in batches, each once.`
    return [
      `${relation.name}_stream`,
      {
        type: required(listOf(this.row(relation))),
        description,
        args: this.inputs.streamArguments(relation),
        extensions: { kind: 'stream', relation },
      },
    ]
  }

  eventsField(): Fields[number] {
    const [actions, deltas] = [this.model.get('actions'), this.model.get('table_deltas')] as [Relation, Relation]
    const event = this.object(['event'], 'A step of the exact feed.', () => [
      ['type', { type: required(GraphQLString), description: 'block, or undo.' }],
      ['cursor', { type: required(GraphQLString), description: 'Pass it as `after` to go on from here.' }],
      [
        'block_num',
        { type: required(GraphQLInt), description: 'The block; for an undo, the last one that still stands.' },
      ],
      ['block_id', { type: GraphQLString, description: "That block's id." }],
      ['irreversible_block_num', { type: required(GraphQLInt), description: 'No undo will go under this block.' }],
      [
        'actions',
        { type: required(listOf(this.row(actions))), description: "The block's matching actions, in order." },
      ],
      [
        'table_deltas',
        { type: required(listOf(this.row(deltas))), description: "The block's matching changes of rows." },
      ],
    ])
    const args = {
      chain: { type: GraphQLString, description: "The chain; by default the server's CHAIN_NAME." },
      after: { type: GraphQLString, description: 'A cursor to go on from. It wins over from_block.' },
      from_block: { type: GraphQLInt, description: 'The first block. With neither, the feed starts at the head.' },
      irreversible_only: { type: GraphQLBoolean, description: 'Give only blocks that are final.' },
      mark_start: {
        type: GraphQLBoolean,
        description: 'Begin with an empty event for the block under the first, to have a cursor at once.',
      },
      actions: { type: this.inputs.boolExp(actions), description: 'Which actions match; by default all.' },
      table_deltas: { type: this.inputs.boolExp(deltas), description: 'Which changes match; by default all.' },
    }
    return [
      'events',
      {
        type: required(event),
        description: 'Every matching block in order, with an undo at each fork.',
        args,
        extensions: { kind: 'events' },
      },
    ]
  }

  object(path: string[], description: string, fields: () => Fields): GraphQLObjectType {
    return this.registry.once(
      'object',
      path,
      (name) => new GraphQLObjectType({ name, description, fields: () => Object.fromEntries(fields()) }),
    )
  }

  private listFields(name: string, description: string, relation: Relation): Fields {
    const args = this.inputs.listArguments(relation)
    return [
      [name, { type: required(listOf(this.row(relation))), description, args }],
      [
        `${name}_aggregate`,
        {
          type: required(this.aggregate(relation)),
          description: `Figures over ${name}, after limit and offset.`,
          args,
        },
      ],
    ]
  }

  private row(relation: Relation): GraphQLObjectType {
    return this.object([relation.name], relation.description, () => [
      ...this.memberFields([relation.name], relation.members),
      ...relation.relationships.flatMap(({ name, description, cardinality, target }): Fields => {
        const other = this.model.get(target) as Relation
        if (cardinality === 'many') return this.listFields(name, description, other)
        return [[name, { type: cardinality === 'one' ? required(this.row(other)) : this.row(other), description }]]
      }),
    ])
  }

  private memberFields(path: string[], members: Member[]): Fields {
    const takesPath = {
      path: { type: GraphQLString, description: 'Only the part at this path, such as $.balance or [0].' },
    }
    const omissible = {
      null_if_omitted: { type: GraphQLBoolean, description: 'Leave out what OMIT has left out, and give no error.' },
    }
    return members.map((member) => [
      member.name,
      {
        type: this.memberType(path, member),
        description: member.description,
        args: {
          ...(member.kind === 'column' && member.type.scalar === 'jsonb' && takesPath),
          ...(member.kind === 'column' && member.isOmissible && omissible),
        },
      },
    ])
  }

  private memberType(path: string[], member: Member): GraphQLOutputType {
    const inner = [...path, member.name]
    if (member.kind === 'list') return new GraphQLList(this.memberType(path, member.item))
    if (member.kind === 'struct')
      return this.object(inner, member.description, () => this.memberFields(inner, member.members))
    const type = member.type.hasNullItems ? new GraphQLList(SCALARS[member.type.scalar]) : inputFor(member.type)
    return member.nullable ? type : required(type)
  }

  private aggregate(relation: Relation): GraphQLObjectType {
    const { name, members } = relation
    const operations = (relation.only ? TYPED_AGGREGATES : AGGREGATES).filter(
      (operation) => aggregated(members, operation).length > 0,
    )
    const count = {
      columns: { type: listOf(this.inputs.selectColumn(relation)), description: 'The columns to count.' },
      distinct: { type: GraphQLBoolean, description: 'Count each value once.' },
    }
    const figures = this.object([name, 'aggregate_fields'], `Figures over ${name}.`, () => [
      ['count', { type: required(GraphQLInt), description: 'The number of rows.', args: count }],
      ...operations.map((operation): Fields[number] => [
        operation,
        {
          type: this.figures([name, operation], operation, aggregated(members, operation)),
          description: `The ${operation} of columns.`,
        },
      ]),
    ])
    return this.object([name, 'aggregate'], `Some ${name}, and figures over them.`, () => [
      ['aggregate', { type: figures, description: 'The figures.' }],
      ['nodes', { type: required(listOf(this.row(relation))), description: 'The rows.' }],
    ])
  }

  private figures(path: string[], operation: string, members: Member[]): GraphQLObjectType {
    return this.object([...path, 'fields'], `The ${operation} of each column; null if there are no rows.`, () =>
      members.flatMap((member): Fields => {
        const { name, description } = member
        if (member.kind !== 'column')
          return member.kind === 'struct'
            ? [[name, { type: this.figures([...path, name], operation, member.members), description }]]
            : []
        const keepsType = ['min', 'max', 'sum'].includes(operation) || member.type.scalar === 'String'
        return [[name, { type: keepsType ? SCALARS[member.type.scalar] : GraphQLFloat, description }]]
      }),
    )
  }
}
