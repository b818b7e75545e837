import type { Relation } from '../../model/model.js'
import type { Selected } from '../../query-tree.js'
import { isDescending, type SortKey } from '../ordering.js'
import { type CompiledField, compileField } from '../root-fields.js'
import { pageOf } from '../rows.js'
import type { Statement } from '../statement.js'
import { comparedAs, MARK_FIELD, withMark } from './marks.js'
import { compilePart, type PartField } from './parts.js'

/** A list, compiled to give marked rows, and also those that its `offset` passes over. */
export interface LiveList {
  whole: CompiledField
  part: PartField
  /** The most rows that `whole` gives. */
  size: number
  offset: number
  mostRows: number
  /** The result is its first row, or null. */
  isOne: boolean
  /** How each key of a mark sorts. Undefined if only Postgres can sort these rows. */
  order: { isNumber: boolean; descending: boolean; nullsFirst: boolean }[] | undefined
  /** Whether a part's rows can go into the result. If not, they only show whether it may have changed. */
  isMerged: boolean
}

const MOST_PASSED_OVER = 1000

/** Undefined if the rows before the page are too many to keep. */
export function compileList(
  blank: Statement,
  relation: Relation,
  field: Selected,
  isOne: boolean,
): LiveList | undefined {
  const { mostRows } = blank
  const page = (row: string) => pageOf(blank.another(), relation, row, field.args)
  const { keys, most = 0, offset = 0, distinctOn } = page('row')
  const size = most + offset
  if (offset > MOST_PASSED_OVER || (offset > 0 && size > mostRows)) return undefined
  const kindOf = ({ type }: SortKey) => comparedAs(type)
  const isSortable = distinctOn.length === 0 && keys.every(kindOf)
  // A delta is not always the row as it is now: a load over RPC, or a later commit, may have overtaken it.
  const isMerged = isSortable && relation.table !== 'table_rows'
  const marked = withMark(relation, (row) => (isSortable ? page(row).keys : []))
  const first = (limit: number, children: Selected[]): Selected => ({
    ...field,
    args: { ...field.args, limit, offset: undefined },
    children: [MARK_FIELD, ...children],
  })
  const order = keys.map((key) => ({
    isNumber: kindOf(key) !== 'text',
    descending: isDescending(key),
    nullsFirst: key.direction.endsWith('first') || key.direction === 'desc',
  }))
  return {
    whole: compileField(blank.another(), 'list', marked, first(size, field.children), undefined),
    part: compilePart(blank, 'list', marked, isMerged ? first(size, field.children) : first(1, [])),
    size,
    offset,
    mostRows,
    isOne,
    order: isSortable ? order : undefined,
    isMerged,
  }
}
