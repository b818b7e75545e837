import { type Column, columnOf, type Model, type Relation, relationshipOf, sourceOf } from '../../model/model.js'
import { rowsWhere } from '../../sql/conditions.js'
import { textOf } from '../../sql/statement.js'
import { pinned, type Related, type Term, test } from '../terms.js'
import { accountPaths } from './account-path.js'
import { dataPaths } from './data-paths.js'
import { directionOf, FENCE, type Index, indexPath, type KeyColumn, type Path } from './index-path.js'

/** A scope with more rows than this has its deltas read together, and not row by row. */
const FEW_ROWS = 32

/** The path that needs no filter: every row, in the order of execution. */
export const everyRow = (relation: Relation): Path =>
  indexPath({
    table: sourceOf(relation),
    columns: [],
    position: relation.table === 'actions' ? 'global_sequence' : 'block_num',
    rowsAPage: 20,
  })

/** The indexes that lead to all rows that meet the terms. */
export function pathsFor(model: Model, relation: Relation, terms: Term[]): Path[] {
  const related = terms.filter((term) => term.kind === 'related')
  const ids = relation.table === 'actions' ? pinned(terms, 'transaction_id') : undefined
  const relationship = relationshipOf(relation, 'transaction')
  if (ids && relationship) {
    const target = model.get(relationship.target) as Relation
    related.push({ kind: 'related', relationship, target, where: {}, terms: [test('transaction_id', '_in', ids)] })
  }
  const paths = [
    ...ownPaths(relation, terms),
    ...related.flatMap((term) => pathsFor(model, term.target, term.terms).map((path) => through(relation, term, path))),
  ]
  const unique = paths.find(({ kind }) => kind === 'unique')
  return unique ? [unique] : paths
}

function ownPaths(relation: Relation, terms: Term[]): Path[] {
  const column = (name: string): KeyColumn => {
    const { sql, type } = columnOf(relation, name) as Column
    return { sql, type: type.sql, values: pinned(terms, name)?.map((value) => textOf(type, value)) }
  }
  const index = (columns: KeyColumn[], rest: Omit<Index, 'table' | 'columns'> = {}): Path[] =>
    columns.some(({ values }) => values) ? [indexPath({ table: sourceOf(relation), columns, ...rest })] : []

  if (relation.table === 'transactions') return index([column('transaction_id')], { kind: 'unique' })
  if (relation.table === 'actions') {
    return [
      ...index([column('global_sequence')], { kind: 'unique' }),
      ...accountPaths(terms),
      ...index([column('contract'), column('action')], {
        position: 'global_sequence',
        rowsAPage: 5,
        namesOf: 'actions',
      }),
      ...dataPaths(relation, terms),
    ]
  }
  if (relation.table !== 'table_deltas') return []
  const key = ['contract', 'table', 'scope', 'row_key'].map(column)
  const prefix = key.slice(0, key.slice(0, 3).findLastIndex(({ values }) => values) + 1)
  const isOneScope = key.slice(0, 3).every(({ values }) => values)
  const label = column('primary_key')
  const shortLabel = {
    ...label,
    sql: (row: string) => `left(${label.sql(row)}, 128)`,
    values: label.values && [...new Set(label.values.map((value) => [...value].slice(0, 128).join('')))],
  }
  return [
    ...(isOneScope ? index(key, { position: 'block_num', mostKeys: FEW_ROWS }) : []),
    ...(key.every(({ values }) => values) ? [] : index(prefix, { namesOf: 'table_deltas' })),
    ...index([shortLabel], { optionalIndex: 'public.table_deltas_by_label' }),
  ]
}

/** From the related rows that a path leads to, back to the rows that they are related to. */
function through(relation: Relation, { relationship, target, where }: Related, path: Path): Path {
  return {
    ...path,
    kind: path.kind === 'ordered' ? 'bounded' : path.kind,
    isPlain: false,
    isRelated: true,
    isByName: false,
    forNames: undefined,
    rows(scan, key) {
      const { statement, window } = scan
      const [other, link, row] = [statement.alias(), statement.alias(), statement.alias()]
      return `SELECT ${row}.* FROM (
          SELECT DISTINCT ${relationship.on.map(([, theirs]) => `${other}."${theirs}"`).join()}
          FROM (${path.rows(scan, key)}) ${other}
          WHERE ${statement.inBlocks(`${other}.`, window.chain, [window])}
            AND (${rowsWhere(statement, target, other, where)}) IS TRUE
        ) ${link}, LATERAL (
          SELECT * FROM ${sourceOf(relation)} ${row}
          WHERE ${statement.inBlocks(`${row}.`, window.chain, [window.partition])}
            AND ${statement.join(relationship, row, link)} OFFSET 0
        ) ${row}
        ORDER BY ${row}.${relation.order[0]} ${directionOf(scan)} ${FENCE}`
    },
  }
}
