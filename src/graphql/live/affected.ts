import type { Change } from '../../store/changes/changes.js'
import type { Dependency } from '../sql/dependencies.js'

export const SCOPED_TABLES = ['table_rows', 'table_deltas']

/** A backfill for one whitelist entry closes gaps and announces only its blocks. */
export const relationsChanged = ({ relations = [] }: Change): string[] =>
  relations.includes('blocks') ? [...relations, 'block_gaps', 'omissions'] : relations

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
