import type { Change } from '../../store/changes/changes.js'
import type { Relation } from '../model/model.js'

const ANNOUNCED_COLUMNS = ['chain', 'contract', 'table', 'scope', 'action'] as const

/** The rows on which a result rests: those of a relation whose columns have one of the pinned values. */
export interface Dependency {
  table: string
  pinned: Partial<Record<(typeof ANNOUNCED_COLUMNS)[number], Set<string>>>
}

/** Named like a relation by a result that changes as time passes, with no commit. */
export const CLOCK = 'clock'

export const SCOPED_TABLES = ['table_rows', 'table_deltas']

type Narrowing = (some: Set<string>, others: Set<string>) => Set<string>

/** Values of which a row that meets `where` must match one. `pick` joins those of two conditions that must both hold. */
function requiredValues(where: unknown, column: string, pick: Narrowing): Set<string> | undefined {
  const { [column]: operators, _and, _or } = (where ?? {}) as Record<string, unknown>
  const { _eq, _in } = (operators ?? {}) as { _eq?: string | null; _in?: string[] | null }
  const alternatives = (_or as unknown[] | undefined)?.map((one) => requiredValues(one, column, pick))
  const [first, ...others] = [
    typeof _eq === 'string' ? [_eq] : undefined,
    _in,
    ...((_and ?? []) as unknown[]).map((one) => requiredValues(one, column, pick)),
    alternatives?.every(Boolean) ? alternatives.flatMap((values) => [...(values ?? [])]) : undefined,
  ].flatMap((values) => (values ? [new Set(values)] : []))
  return first && others.reduce(pick, first)
}

/** The only values that a column can have in a row that meets `where`. Undefined if it could have any. */
export const pinnedValues = (where: unknown, column: string): Set<string> | undefined =>
  requiredValues(where, column, (some, others) => new Set([...some].filter((value) => others.has(value))))

/** Accounts of which an action that meets `where` involves one. It can involve several, so two conditions do not intersect. */
export const involvedAccounts = (where: unknown): Set<string> | undefined =>
  requiredValues(where, 'account', (some) => some)

export function dependencyOn({ table, only }: Relation, where: unknown): Dependency {
  const pinned = Object.fromEntries(ANNOUNCED_COLUMNS.map((column) => [column, pinnedValues(where, column)]))
  return {
    table,
    pinned: only ? { ...pinned, contract: new Set([only.contract]), [only.column]: new Set([only.name]) } : pinned,
  }
}

/** A backfill for one whitelist entry closes gaps and announces only its blocks. */
export const relationsChanged = ({ relations = [] }: Change): string[] =>
  relations.includes('blocks') ? [...relations, 'block_gaps'] : relations

/** A test for whether a change can alter a result. It errs only towards yes. */
export function affectedBy(change: Change | 'everything'): (dependencies: Dependency[]) => boolean {
  if (change === 'everything') return () => true
  const { chain, actions = [] } = change
  const relations = relationsChanged(change)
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
    if (!SCOPED_TABLES.includes(table)) return false
    return rows.some(
      (row) =>
        allows(pinned.contract, row.contract) && allows(pinned.table, row.table) && overlap(pinned.scope, row.scopes),
    )
  }
  return (dependencies) => dependencies.some(touches)
}
