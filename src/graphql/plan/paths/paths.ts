import { TYPES } from '../../model/column-types.js'
import { type Column, columnOf, type Model, type Relation, relationshipOf, sourceOf } from '../../model/model.js'
import { rowsWhere } from '../../sql/conditions.js'
import { FENCE, textOf } from '../../sql/statement.js'
import { isSelective, nameColumnOf } from '../names.js'
import { equalTo, pinned, type Related, type Term } from '../terms.js'
import { accountPaths } from './account-path.js'
import { dataPaths } from './data-paths.js'
import { idRangePaths } from './id-range-path.js'
import { type Index, indexPath, type KeyColumn, prefixOf } from './index-path.js'
import { directionOf, inPartition, type Path } from './path.js'

/** A scope with more rows than this has its deltas read together, and not row by row. */
const FEW_ROWS = 32
/** With no name asked for, but some left out, the rest are looked up one by one if they are no more than this. */
const FEW_NAMES = 32

/** The path that needs no filter: every row, in the order of execution. */
export const everyRow = (relation: Relation): Path => ({
  ...indexPath({
    table: sourceOf(relation),
    columns: [],
    position: relation.table === 'actions' ? 'global_sequence' : 'block_num',
  }),
  rowsAPage: 20,
})

/** The indexes that lead to all rows that meet the terms. */
export function pathsFor(model: Model, relation: Relation, terms: Term[]): Path[] {
  const related = terms.filter((term) => term.kind === 'related')
  // The index of actions finds only whole ids.
  const onIds = terms.filter((term) => term.kind === 'test' && term.name === 'transaction_id' && !equalTo(term))
  const relationship = relationshipOf(relation, 'transaction')
  if (relation.table === 'actions' && relationship && onIds.length > 0) {
    const target = model.get(relationship.target) as Relation
    related.push({ kind: 'related', relationship, target, where: {}, terms: onIds })
  }
  const paths = [
    ...ownPaths(relation, terms),
    ...related.flatMap((term) => pathsFor(model, term.target, term.terms).map((path) => through(relation, term, path))),
  ]
  const unique = paths.find(({ kind }) => kind === 'unique')
  return unique ? [unique] : paths
}

/** The narrowest first, since a search takes the first that is good enough. */
function ownPaths(relation: Relation, terms: Term[]): Path[] {
  const column = (name: string): KeyColumn => {
    const { sql, type } = columnOf(relation, name) as Column
    return { sql, type: type.sql, values: pinned(terms, name)?.map((value) => textOf(type, value)) }
  }
  const along = (columns: KeyColumn[], index: Partial<Index> = {}): Path =>
    indexPath({ table: sourceOf(relation), columns, ...index })
  const isGiven = ({ values }: KeyColumn): boolean => values !== undefined
  const byKey = (name: string): Path[] => (isGiven(column(name)) ? [{ ...along([column(name)]), kind: 'unique' }] : [])

  /** Along an index that begins with the contract and the name. */
  function byName(further: KeyColumn[], index?: Partial<Index>): Path[] {
    const [columns, names] = [[column('contract'), column(nameColumnOf(relation)), ...further], { relation, terms }]
    const path = { ...along(columns, index), names }
    if (columns.some(isGiven)) return [path]
    const kind = path.kind === 'ordered' ? 'bounded' : path.kind
    return isSelective(names) ? [{ ...path, kind, needsNames: true, mostKeys: FEW_NAMES }] : []
  }

  if (relation.table === 'blocks') return []
  if (relation.table === 'transactions') return [...byKey('transaction_id'), ...idRangePaths(terms)]
  if (relation.table === 'actions') {
    const named = byName([], { position: 'global_sequence' }).map((path) => ({ ...path, rowsAPage: 5, isByName: true }))
    const unique = [...byKey('global_sequence'), ...byKey('transaction_id')]
    return [...unique, ...dataPaths(relation, terms), ...accountPaths(terms), ...named]
  }
  const [scope, key, label] = [column('scope'), column('row_key'), column('primary_key')]
  const isOneScope = [column('contract'), column('table'), scope].every(isGiven)
  const shortLabel = prefixOf(label, TYPES.label.indexedPrefix)
  const byLabel = isGiven(label) ? [{ ...along([shortLabel]), optionalIndex: 'public.table_deltas_by_label' }] : []
  const byTable = isOneScope && isGiven(key) ? [] : byName([scope].filter(isGiven))
  return [
    ...(isOneScope ? byName([scope, key], { position: 'block_num', mostKeys: FEW_ROWS }) : []),
    ...(isGiven(scope) ? [...byTable, ...byLabel] : [...byLabel, ...byTable]),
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
          WHERE ${inPartition(scan, row)}
            AND ${statement.join(relationship, row, link)} OFFSET 0
        ) ${row}
        ORDER BY ${row}.${relation.order[0]} ${directionOf(scan)} ${FENCE}`
    },
  }
}
