import type { Arguments } from '../arguments.js'
import { TYPES } from '../model/column-types.js'
import { type Column, type Member, memberOf, type Relation, type Relationship, relationshipOf } from '../model/model.js'
import type { Selected } from '../query-tree.js'
import { countOf } from './conditions.js'
import { readPath } from './json-paths.js'
import { unlessDeltasOmitted } from './omitted-deltas.js'
import { type RowsOptions, selectRows } from './rows.js'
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

const joined = (item: string): string => `'[' || coalesce(string_agg(${item}, ','), '') || ']'`

/** An aggregate over rows, which come in order. */
export function array(statement: Statement, item: string): string {
  const message = `the result has more than ${statement.mostRows} rows (MAX_RESULT_ROWS): use limit and offset`
  const refusal = `internal.refuse('row-limit-exceeded', '${message}')`
  return `CASE WHEN count(*) > ${statement.mostRows} THEN ${refusal} ELSE ${joined(item)} END`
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
  const json = array(statement, rowJson(statement, relation, row, children))
  return `(
    SELECT ${isPart(options) ? json : unlessDeltasOmitted(statement, relation, args, json, row)}
    FROM (${selectRows(statement, relation, args, options)}) ${row})`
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
  return `coalesce((
    SELECT ${rowJson(statement, relation, row, children)}
    FROM (${selectRows(statement, relation, { where, limit: 1 }, options)}) ${row}), ${none})`
}

export function aggregateJson(
  statement: Statement,
  relation: Relation,
  { args, children }: Selected,
  options?: RowsOptions,
): string {
  const row = statement.alias()
  const figures = (holder: { members: Member[] }, from: string, operation: string, fields: Selected[]): string =>
    object(fields, (field) => {
      const member = memberOf(holder, field.name) as Member
      if (member.kind === 'struct') return figures(member, member.sql(from), operation, field.children)
      const { type } = member as Column
      // Postgres has no min or max of a uuid.
      const figure = `${operation}(${member.sql(from)}${type === TYPES.uuid ? '::text' : ''})`
      return asJson(type.shown?.(figure) ?? figure)
    })
  const unlisted = !children.some(({ name }) => name === 'nodes')
  const count = options?.narrowed?.count
  if (count !== undefined) return object(children, (part) => object(part.children, () => `'${count}'`))
  const json = object(children, (part) =>
    part.name === 'nodes'
      ? array(statement, rowJson(statement, relation, row, part.children))
      : object(part.children, ({ name, args, children }) =>
          name === 'count'
            ? asJson(countOf(relation, row, args.columns, args.distinct))
            : figures(relation, row, name, children),
        ),
  )
  return `(
    SELECT ${isPart(options) ? json : unlessDeltasOmitted(statement, relation, args, json, row)}
    FROM (${selectRows(statement, relation, args, { ...options, unlisted })}) ${row} GROUP BY ())`
}

export function rowJson(statement: Statement, relation: Relation, row: string, fields: Selected[]): string {
  return object(fields, (field) => {
    const member = memberOf(relation, field.name)
    if (member) return memberJson(statement, member, row, field)
    const relationship = relationshipOf(relation, field.name.replace(/_aggregate$/, '')) as Relationship
    const target = statement.relation(relationship.target)
    const options = { and: (other: string) => statement.join(relationship, row, other) }
    if (relationship.cardinality !== 'many') return oneJson(statement, target, {}, field.children, options)
    return (relationship.name === field.name ? listJson : aggregateJson)(statement, target, field, options)
  })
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
    const items = `(SELECT ${joined(itemJson)} FROM jsonb_array_elements(${value}) ${item})`
    return `CASE WHEN jsonb_typeof(${value}) = 'array' THEN ${items} ELSE 'null' END`
  }
  if (typeof field.args.path === 'string')
    return asJson(`(${value} #> ${statement.list(TYPES.text, readPath(field.args.path))})`)
  return asJson(member.shown?.(holder) ?? member.type.shown?.(value) ?? value)
}
