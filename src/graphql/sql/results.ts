import type { Arguments } from '../arguments.js'
import { TYPES } from '../model/column-types.js'
import { type Column, type Member, memberOf, type Relation, type Relationship, relationshipOf } from '../model/model.js'
import type { Selected } from '../query-tree.js'
import { countOf } from './conditions.js'
import { readPath } from './json-paths.js'
import { unlessDeltasOmitted } from './omitted-deltas.js'
import { type RowsOptions, selectRows, takesAllMatches } from './rows.js'
import { Cargo, type Carried, carried, identityOf } from './shards/carried.js'
import { ofChain } from './shards/chains.js'
import { type Aggregator, addedUp, directly, ofCarriedRows } from './shards/figures.js'
import { gatherItems, gatherPage } from './shards/pages.js'
import type { Statement } from './statement.js'

// Each function here gives an SQL expression whose value is JSON text, which goes to the client as it is.

const asJson = (value: string): string => `coalesce(to_json(${value})::text, 'null')`

/** Aliases and type names are GraphQL names, which need no escaping. */
function object(fields: Selected[], jsonOf: (field: Selected) => string): string {
  const parts = fields.map((field, index) => {
    const json = field.name === '__typename' ? `'"${field.owner}"'` : jsonOf(field)
    return `'${index === 0 ? '' : ','}"${field.alias}":', ${json}`
  })
  return `array_to_string(ARRAY['{', ${[...parts, `'}'`].join(', ')}], '')`
}

const withCommas = (item: string): string => `string_agg(${item}, ',')`
const inBrackets = (items: string): string => `'[' || coalesce(${items}, '') || ']'`

/** An aggregate over the rows `row`, which come in order: the JSON of each after `lead`, with commas between. */
function itemsJson(statement: Statement, relation: Relation, row: string, fields: Selected[], lead = ''): string {
  const item = (row: string): string => lead + rowJson(statement, relation, row, fields)
  return statement.gathers(relation) ? gatherItems(statement, relation, row, item) : withCommas(item(row))
}

/** The same as a JSON array. */
export function arrayJson(
  statement: Statement,
  relation: Relation,
  row: string,
  fields: Selected[],
  lead = '',
): string {
  const message = `the result has more than ${statement.mostRows} rows (MAX_RESULT_ROWS): use limit and offset`
  const refusal = `internal.refuse('row-limit-exceeded', '${message}')`
  const items = itemsJson(statement, relation, row, fields, lead)
  return `CASE WHEN count(*) > ${statement.mostRows} THEN ${refusal} ELSE ${inBrackets(items)} END`
}

/** For a FROM: the rows that a field's arguments ask for, as `row`. From shards, they have only the cargo's columns. */
function pageAs(
  statement: Statement,
  relation: Relation,
  args: Arguments,
  options: RowsOptions | undefined,
  row: string,
  cargo = Cargo.of(relation, row, statement.gathers(relation) ? identityOf(relation) : []),
): string {
  const rows = statement.gathers(relation)
    ? gatherPage(statement, relation, args, options, { row, cargo })
    : selectRows(statement, relation, args, options)
  return `(${rows}) ${row}`
}

/** Rows that are given, as those of a commit or an event are, make only a part of an answer. */
const isPart = ({ narrowed, and }: RowsOptions = {}): boolean => Boolean(and || (narrowed && !narrowed.blocks))

export function listJson(
  statement: Statement,
  relation: Relation,
  { args, children }: Pick<Selected, 'args' | 'children'>,
  options?: RowsOptions,
): string {
  const row = statement.alias()
  const json = arrayJson(statement, relation, row, children)
  return `(
    SELECT ${isPart(options) ? json : unlessDeltasOmitted(statement, relation, args, json, row)}
    FROM ${pageAs(statement, relation, args, options, row)})`
}

export function oneJson(
  statement: Statement,
  relation: Relation,
  where: Arguments,
  children: Selected[],
  options?: RowsOptions,
): string {
  const row = statement.alias()
  const none = isPart(options) ? `'null'` : unlessDeltasOmitted(statement, relation, { where }, `'null'`)
  const json = (statement.gathers(relation) ? itemsJson : rowJson)(statement, relation, row, children)
  return `coalesce((SELECT ${json} FROM ${pageAs(statement, relation, { where, limit: 1 }, options, row)}), ${none})`
}

export function aggregateJson(
  statement: Statement,
  relation: Relation,
  { args, children }: Selected,
  options?: RowsOptions,
): string {
  const row = statement.alias()
  const unlisted = !children.some(({ name }) => name === 'nodes')
  const count = options?.narrowed?.count
  if (count !== undefined) return object(children, (part) => object(part.children, () => `'${count}'`))
  const jsonBy = (aggregate: Aggregator): string => {
    const json = object(children, (part) =>
      part.name === 'nodes'
        ? arrayJson(statement, relation, row, part.children)
        : object(part.children, ({ name, args, children }) =>
            name === 'count'
              ? asJson(aggregate(countOf(relation, row, args.columns, args.distinct)))
              : figuresJson(relation, row, children, (value) => aggregate({ operation: name, of: [value] })),
          ),
    )
    return isPart(options) ? json : unlessDeltasOmitted(statement, relation, args, json, row)
  }
  const from = (cargo?: Cargo): string =>
    `FROM ${pageAs(statement, relation, args, { ...options, unlisted }, row, cargo)}`
  if (!statement.gathers(relation)) return `(SELECT ${jsonBy(directly)} ${from()} GROUP BY ())`
  if (unlisted && takesAllMatches(args)) return addedUp(statement, from, jsonBy)
  const cargo = Cargo.of(relation, row, identityOf(relation))
  return `(SELECT ${jsonBy(ofCarriedRows(cargo, row))} ${from(cargo)} GROUP BY ())`
}

function figuresJson(
  holder: { members: Member[] },
  from: string,
  fields: Selected[],
  aggregate: (value: Carried) => string,
): string {
  return object(fields, (field) => {
    const member = memberOf(holder, field.name) as Member
    if (member.kind === 'struct') return figuresJson(member, member.sql(from), field.children, aggregate)
    const { type } = member as Column
    const value = carried(member as Column, from)
    // Postgres has no min or max of a uuid.
    const figure = aggregate(type === TYPES.uuid ? { sql: `${value.sql}::text`, type: 'text' } : value)
    return asJson(type.shown?.(figure) ?? figure)
  })
}

export function rowJson(statement: Statement, relation: Relation, row: string, fields: Selected[]): string {
  return object(fields, (field) => {
    const member = memberOf(relation, field.name)
    return member ? memberJson(statement, member, row, field) : relatedJson(statement, relation, row, field)
  })
}

function relatedJson(statement: Statement, relation: Relation, row: string, field: Selected): string {
  const relationship = relationshipOf(relation, field.name.replace(/_aggregate$/, '')) as Relationship
  const target = statement.relation(relationship.target)
  if (statement.lacks(target))
    return ofChain(statement, row, 'text', (chain) => relatedJson(statement, relation, chain, field))
  const options = { and: (other: string) => statement.join(relationship, row, other) }
  if (relationship.cardinality !== 'many') return oneJson(statement, target, {}, field.children, options)
  return (relationship.name === field.name ? listJson : aggregateJson)(statement, target, field, options)
}

function memberJson(statement: Statement, member: Member, holder: string, field: Selected): string {
  const value = field.args.null_if_omitted ? `${holder}."${member.name}"` : member.sql(holder)
  if (member.kind === 'struct') {
    const json = object(field.children, (child) =>
      memberJson(statement, memberOf(member, child.name) as Member, value, child),
    )
    return `CASE WHEN ${member.fits(value)} THEN ${json} ELSE 'null' END`
  }
  if (member.kind === 'list') {
    const item = statement.alias()
    const itemJson = memberJson(statement, member.item, `${item}.value`, field)
    const items = `(SELECT ${inBrackets(withCommas(itemJson))} FROM jsonb_array_elements(${value}) ${item})`
    return `CASE WHEN jsonb_typeof(${value}) = 'array' THEN ${items} ELSE 'null' END`
  }
  if (typeof field.args.path === 'string')
    return asJson(`(${value} #> ${statement.list(TYPES.text, readPath(field.args.path))})`)
  return asJson(member.shown?.(holder) ?? member.type.shown?.(value) ?? value)
}
