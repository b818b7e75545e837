import type { Relation } from '../model/model.js'

const ANNOUNCED_COLUMNS = ['chain', 'contract', 'table', 'scope', 'action'] as const

/** The rows on which a result rests: those of a relation whose columns have one of the pinned values. */
export interface Dependency {
  table: string
  pinned: Partial<Record<(typeof ANNOUNCED_COLUMNS)[number], Set<string>>>
  /** Set for a relation of the schema `app`: the tables to lock before it is read. */
  appTables?: string[]
}

/** Named like a relation by a result that changes as time passes, with no commit. */
export const CLOCK = 'clock'

type Narrowing = (some: Set<string>, others: Set<string>) => Set<string>

/**
 * Values of which a row that meets `where` must match one. `pick` joins those of two conditions that must both hold.
 */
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

/**
 * Accounts of which an action that meets `where` involves one. It can involve several, so two conditions do not
 * intersect.
 */
export const involvedAccounts = (where: unknown): Set<string> | undefined =>
  requiredValues(where, 'account', (some) => some)

export function dependencyOn({ table, only, app }: Relation, where: unknown): Dependency {
  if (app) return { table, pinned: {}, appTables: app.tables }
  const pinned = Object.fromEntries(ANNOUNCED_COLUMNS.map((column) => [column, pinnedValues(where, column)]))
  return {
    table,
    pinned: only ? { ...pinned, contract: new Set([only.contract]), [only.column]: new Set([only.name]) } : pinned,
  }
}
