import type { AppColumn, AppTable, ForeignKey } from '../../store/app/catalog.js'
import { CHAIN_DATA } from '../../store/changes/changes.js'
import { graphqlNames, OPERATORS } from '../model/field-names.js'
import type { Column, Model, Relation } from '../model/model.js'
import { appSource, identifier, jsonOnOneLine } from '../sql/app-tables.js'
import { relationshipName, rootNames } from './names.js'
import { JSON_TEXT, type Reading, readingOf } from './values.js'

export interface Served {
  table: AppTable
  relation: Relation
}

/** A column is also a value of an enum, and those cannot have the last three names. */
const RESERVED = [...OPERATORS, 'true', 'false', 'null']
/** Rows with no primary key are put in order by this many of their columns. */
const MOST_ORDER_COLUMNS = 32

/** GraphQL has no type without fields. */
export const canBeServed = ({ isReadable, columns }: AppTable): boolean => isReadable && columns.length > 0

/** A relation for each table that can be served. */
export function appRelations(tables: AppTable[]): Served[] {
  // The others keep their names free, so that all roles give the same names.
  const names = rootNames(tables.map(({ name }) => name))
  const served = tables.flatMap((table, index) =>
    canBeServed(table) ? { table, relation: toRelation(table, names[index] as string) } : [],
  )
  addRelationships(served)
  return served
}

export const withApp = (model: Model, served: Served[]): Model =>
  new Map([...model, ...served.map(({ relation }) => [relation.name, relation] as const)])

/** Undefined unless our role may read all of them. */
function placesOf({ columns }: AppTable, names: string[]): number[] | undefined {
  const places = names.map((name) => columns.findIndex((column) => column.name === name))
  return places.includes(-1) ? undefined : places
}

function toRelation(table: AppTable, name: string): Relation {
  const { columns, keys, sources } = table
  const readings = columns.map(readingOf)
  const members = graphqlNames(
    columns.map(({ name }) => name),
    RESERVED,
  ).map((name, place) => toColumn(columns[place] as AppColumn, readings[place] as Reading, name, place))
  const values = readings.map(({ casts, convert }, place) => {
    const column = identifier(columns[place]?.name ?? '')
    return convert?.(column) ?? [column, ...casts].join('::')
  })
  const unique = (placesOf(table, keys[0]?.columns ?? []) ?? []).map((place) => members[place] as Column)
  const key = keys[0]?.isPrimary && unique.length > 0 ? unique.map(({ name }) => name) : undefined
  const sortable = [...new Set([...unique, ...members])].filter(({ type }) => type !== JSON_TEXT)
  return {
    name,
    description: table.comment ?? `The ${table.kind} ${table.name} of the schema app.`,
    table: name,
    members,
    relationships: [],
    order: key ?? sortable.slice(0, MOST_ORDER_COLUMNS).map(({ name }) => name),
    key,
    app: {
      source: appSource(table.name, values),
      tables: sources.tables,
      readsChainData: sources.announced.some((name) => CHAIN_DATA.includes(name)),
      isSorted: table.isSorted,
    },
  }
}

function toColumn(column: AppColumn, { type }: Reading, name: string, place: number): Column {
  const sql = (row: string): string => `${row}."${place}"`
  const description = column.comment ?? `The column ${column.name}.`
  const plain: Column = { kind: 'column', name, description, type, nullable: column.isNullable, sql }
  if (type !== JSON_TEXT) return plain
  return { ...plain, sql: (row) => `${sql(row)}::jsonb`, shown: (row) => jsonOnOneLine(sql(row)) }
}

/** The oldest foreign keys choose their names first, so a new table changes none. */
function addRelationships(served: Served[]): void {
  const ends = new Map(
    served.map((one) => {
      const taken = new Set([...OPERATORS, ...one.relation.members.map(({ name }) => name)])
      return [one.table.name, { ...one, taken }]
    }),
  )
  const links = [...ends.values()].flatMap((from) => from.table.foreignKeys.map((key) => ({ from, key })))
  for (const { from, key } of links.sort((a, b) => a.key.age - b.key.age)) {
    const to = ends.get(key.target)
    const [ours, theirs] = [placesOf(from.table, key.columns), to && placesOf(to.table, key.targetColumns)]
    if (!to || !ours || !theirs) continue
    const on = ours.map((place, index): [string, string] => [String(place), String(theirs[index])])
    const [forward, backward] = wishedNames(from.table, key)
    const through = `through ${key.columns.join(', ')}`
    const isAlwaysThere = key.isSure && ours.every((place) => !from.table.columns[place]?.isNullable)
    const isUnique = from.table.keys.some(({ columns }) => columns.every((name) => key.columns.includes(name)))
    from.relation.relationships.push({
      name: relationshipName(forward, from.taken),
      description: key.comment ?? `The row of ${key.target} that it refers to ${through}.`,
      target: to.relation.name,
      cardinality: isAlwaysThere ? 'one' : 'maybe',
      on,
    })
    to.relation.relationships.push({
      name: relationshipName(backward, to.taken),
      description: key.comment ?? `What in ${from.table.name} refers to it ${through}.`,
      target: from.relation.name,
      cardinality: isUnique ? 'maybe' : 'many',
      on: on.map(([ours, theirs]) => [theirs, ours]),
    })
  }
}

/** For each direction, the best first. A table's bare name is used only where it can mean nothing else. */
function wishedNames({ name, foreignKeys }: AppTable, { columns, target }: ForeignKey): [string[], string[]] {
  const isClear = target !== name && foreignKeys.filter((other) => other.target === target).length === 1
  const named = (table: string): string[] => [...(isClear ? [table] : []), `${table}_by_${columns.join('_')}`]
  const stem = columns.length === 1 ? columns[0]?.match(/^.+(?=_id$)/s)?.[0] : undefined
  return [[...(stem ? [stem] : []), ...named(target)], named(name)]
}
