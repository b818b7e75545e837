import type { Change } from '../../store/changes.js'
import type { Relation } from '../model/model.js'

const ANNOUNCED_COLUMNS = ['chain', 'contract', 'table', 'scope', 'action'] as const

/** The rows on which a result rests: those of a relation whose columns have one of the pinned values. */
export interface Dependency {
  table: string
  pinned: Partial<Record<(typeof ANNOUNCED_COLUMNS)[number], Set<string>>>
}

/** The only values that a column can have in a row that meets `where`. Undefined if it could have any. */
export function pinnedValues(where: unknown, column: string): Set<string> | undefined {
  const { [column]: operators, _and, _or } = (where ?? {}) as Record<string, unknown>
  const { _eq, _in } = (operators ?? {}) as { _eq?: string | null; _in?: string[] | null }
  const alternatives = (_or as unknown[] | undefined)?.map((one) => pinnedValues(one, column))
  const limits = [
    typeof _eq === 'string' ? [_eq] : undefined,
    _in,
    ...((_and ?? []) as unknown[]).map((one) => pinnedValues(one, column)),
    alternatives?.every(Boolean) ? alternatives.flatMap((values) => [...(values ?? [])]) : undefined,
  ].flatMap((values) => (values ? [new Set(values)] : []))
  return limits[0] && new Set([...limits[0]].filter((value) => limits.every((values) => values.has(value))))
}

export function dependencyOn({ table, only }: Relation, where: unknown): Dependency {
  const pinned = Object.fromEntries(ANNOUNCED_COLUMNS.map((column) => [column, pinnedValues(where, column)]))
  return {
    table,
    pinned: only ? { ...pinned, contract: new Set([only.contract]), [only.column]: new Set([only.name]) } : pinned,
  }
}

/** A test for whether a change can alter a result. It errs only towards yes. */
export function affectedBy(change: Change | 'everything'): (dependencies: Dependency[]) => boolean {
  if (change === 'everything') return () => true
  const { chain, relations = [], actions = [] } = change
  const rows = (change.rows ?? []).map(([contract, table, scopes]) => ({
    contract,
    table,
    scopes: Array.isArray(scopes) ? new Set(scopes) : undefined,
  }))
  const allows = (values: Set<string> | undefined, value: string | undefined): boolean =>
    !values || value === undefined || values.has(value)
  const overlap = (ours?: Set<string>, theirs?: Set<string>): boolean => {
    if (!ours || !theirs) return true
    for (const value of ours) if (theirs.has(value)) return true
    return false
  }
  const touches = ({ table, pinned }: Dependency): boolean => {
    if (!allows(pinned.chain, chain)) return false
    if (relations.includes(table)) return true
    if (table === 'actions')
      return actions.some(([contract, action]) => allows(pinned.contract, contract) && allows(pinned.action, action))
    if (table !== 'table_rows' && table !== 'table_deltas') return false
    return rows.some(
      (row) =>
        allows(pinned.contract, row.contract) && allows(pinned.table, row.table) && overlap(pinned.scope, row.scopes),
    )
  }
  return (dependencies) => dependencies.some(touches)
}
