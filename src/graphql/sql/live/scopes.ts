import type { Arguments } from '../../arguments.js'
import { TYPES } from '../../model/column-types.js'
import type { Relation } from '../../model/model.js'
import type { Selected } from '../../query-tree.js'
import { given, rowsWhere } from '../conditions.js'
import { dependencyOn } from '../dependencies.js'
import { type CompiledField, compileField } from '../root-fields.js'
import type { Statement } from '../statement.js'

const MOST_ROWS = 256

const SCOPE_KEY = ['contract', 'table', 'scope']

/** Whether a list is a run of the primary key, in its order. Its plain statement then has just one good plan. */
function isRunOfKey({ only }: Relation, { where, limit: _, ...others }: Arguments): boolean {
  const named = [...(only ? ['contract', 'table'] : []), ...equalColumns(where)]
  return (
    given(others).length === 0 &&
    SCOPE_KEY.every((name) => named.includes(name)) &&
    named.every((name) => name === 'chain' || SCOPE_KEY.includes(name ?? ''))
  )
}

/** The column of each condition, or undefined for one that is no equality. Any test of the chain counts as one. */
const equalColumns = (where: unknown): (string | undefined)[] =>
  given(where).flatMap(([name, value]) => {
    if (name === '_and') return (value as unknown[]).flatMap(equalColumns)
    return name === 'chain' || Object.keys(value as Arguments).join() === '_eq' ? name : undefined
  })

/**
 * A field of table_rows that names its scopes, in a form whose plan does not depend on its values, so that many can
 * share a statement. Unless the key serves it all, it reads the rows of those scopes, and then filters and sorts them.
 * It gives null where they are too many for that, and is undefined for a field that names no scope.
 */
export function compileForSmallScopes(
  statement: Statement,
  kind: 'list' | 'aggregate' | 'by_pk',
  relation: Relation,
  field: Selected,
  where: unknown,
): CompiledField | undefined {
  if (kind === 'list' && isRunOfKey(relation, field.args))
    return compileField(statement, kind, relation, field, undefined)
  const { pinned } = dependencyOn(relation, where)
  if (!pinned.scope || pinned.scope.size > MOST_ROWS) return undefined
  const rows = (): string => `SELECT * FROM of_scopes r WHERE ${rowsWhere(statement, relation, 'r', where)}`
  const compiled = compileField(statement, kind, relation, field, undefined, { rows })
  const names = (['contract', 'table'] as const).flatMap((column) => {
    const [only, ...others] = pinned[column] ?? []
    return only === undefined || others.length > 0 ? [] : `"${column}" = ${statement.value(TYPES.text, only)}`
  })
  // As a range that is also the order, a scope is looked up in an index however few scopes the statistics know of.
  const expression = `(
    WITH of_scopes AS MATERIALIZED (
      SELECT r.* FROM unnest(${statement.list(TYPES.text, [...pinned.scope])}) asked, LATERAL (
        SELECT * FROM public.table_rows WHERE ${[...names, 'scope BETWEEN asked AND asked'].join(' AND ')}
        ORDER BY scope LIMIT ${MOST_ROWS + 1}
      ) r LIMIT ${MOST_ROWS + 1})
    SELECT CASE WHEN count(*) <= ${MOST_ROWS} THEN ${compiled.expression} END FROM of_scopes)`
  return { ...compiled, expression }
}
