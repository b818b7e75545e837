import { type Column, type Member, type Relation, sourceOf } from '../../model/model.js'
import { comparison, ownRows } from '../../sql/conditions.js'
import { containments } from '../../sql/containment.js'
import { type AtPath, jsonpathsOfValues } from '../../sql/json-paths.js'
import { FENCE, textOf } from '../../sql/statement.js'
import { equalTo, required, type Term, type Test } from '../terms.js'
import { indexPath, prefixOf } from './index-path.js'
import { inPartition, type Path, type Scan, unorderedPath } from './path.js'

const INDEXED_OPERATORS = /^_(eq|in|[lg]te?)$/

/** The paths to actions by what their data holds: the GIN index, and the indexes that mappings ask for. */
export function dataPaths(relation: Relation, terms: Term[]): Path[] {
  const tests = terms.filter((term): term is Test => term.kind === 'test' && INDEXED_OPERATORS.test(term.operator))
  const indexed = new Set(tests.map(({ members }) => members.at(-1)).filter((one) => (one as Column)?.indexed))
  const onFields = [...indexed].map((field) =>
    fieldPath(
      relation,
      tests.filter(({ members }) => members.at(-1) === field),
    ),
  )
  return [
    ...onFields,
    ...ginPaths(relation, 'jsonb', containedValues(terms)),
    ...ginPaths(relation, 'jsonpath', required(terms, jsonpathsIn).sort(shortestFirst)),
  ]
}

const shortestFirst = (a: string[], b: string[]): number => a.length - b.length

function jsonpathsIn({ name, members, operator, value }: Test): string[][] {
  const isOfValues = name === 'data' && members.length === 1 && operator === '_at' && (value as AtPath)._in
  return isOfValues ? [jsonpathsOfValues(value as AtPath)] : []
}

/** Lists of JSON texts, the shortest first. A match's data contains one of each list. */
export const containedValues = (terms: Term[]): string[][] => required(terms, containedIn).sort(shortestFirst)

function containedIn(test: Test): string[][] {
  const { name, members, operator, value } = test
  if (name !== 'data' || (members.at(-1) as Column).indexed) return []
  const isWhole = members.length === 1 && members[0]?.kind === 'column' && members[0].type.sql === 'jsonb'
  const values = operator === '_contains' ? [value] : equalTo(test)
  const all = values && (isWhole ? values : operator === '_contains' ? undefined : containments(members, values))
  return all?.every(hasScalar) ? [all.map((one) => JSON.stringify(one))] : []
}

/** The GIN index holds only scalars, so for `{}` it would be read whole. */
const hasScalar = (value: unknown): boolean =>
  typeof value !== 'object' || value === null || Object.values(value).some(hasScalar)

/** The keys are the shortest list. Every further list of one value narrows the same look-up. */
function ginPaths(relation: Relation, type: 'jsonb' | 'jsonpath', [values, ...others]: string[][]): Path[] {
  if (!values) return []
  const operator = type === 'jsonb' ? '@>' : '@?'
  const further = others.filter((list) => list.length === 1).flat()
  const select = (scan: Scan, [value]: string[], list: string): string => {
    const { statement } = scan
    const row = statement.alias()
    const all = [value, ...further.map((one) => `(SELECT ${statement.parameter(type, one)})`)]
    return `SELECT ${list} FROM ${sourceOf(relation)} ${row}
      WHERE ${inPartition(scan, row)} AND ${all.map((one) => `${row}.data ${operator} ${one}`).join(' AND ')} ${FENCE}`
  }
  const keys = values.map((value) => [value])
  return [
    { ...unorderedPath([type], keys, select), isPlain: !relation.only, optionalIndex: 'internal.actions_by_data' },
  ]
}

/** After the field, its index has the sequence. So the actions with one value come in order. */
function valuePath(relation: Relation, { members }: Test, values: unknown[]): Path {
  const { type } = members.at(-1) as Column
  const texts = [...new Set(values.map((value) => textOf(type, value)))]
  const column = { sql: (row: string) => fieldSql(members, row), type: type.sql, values: texts }
  return indexPath({
    table: `(SELECT * FROM ${sourceOf(relation)} own WHERE ${ownRows(relation, 'own').join(' AND ')})`,
    columns: [type.indexedPrefix ? prefixOf(column, type.indexedPrefix) : column],
    position: 'global_sequence',
  })
}

const fieldSql = (members: Member[], row: string): string => members.reduce((holder, one) => one.sql(holder), row)

function fieldPath(relation: Relation, tests: Test[]): Path {
  for (const test of tests) {
    const values = equalTo(test)
    // A time may be one that only Postgres knows, such as now().
    if (values && !(test.members.at(-1) as Column).type.fromTime) return valuePath(relation, test, values)
  }
  const select = (scan: Scan, _key: string[], list: string): string => {
    const { statement } = scan
    const row = statement.alias()
    const conditions = tests.map(({ members, operator, value }) =>
      comparison(statement, (members.at(-1) as Column).type, fieldSql(members, row), { [operator]: value }),
    )
    return `SELECT ${list} FROM ${sourceOf(relation)} ${row}
      WHERE ${[inPartition(scan, row), ...ownRows(relation, row), ...conditions].join(' AND ')} ${FENCE}`
  }
  return unorderedPath([], [[]], select)
}
