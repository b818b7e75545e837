import type { OnChange } from '../../store/changes/change-listener.js'
import type { Change } from '../../store/changes/changes.js'
import type { Dependency } from '../sql/dependencies.js'
import { affectedBy, relationsChanged, SCOPED_TABLES } from './affected.js'

interface Entry {
  dependencies: Dependency[]
  onAffected: OnChange
}

const ANY_SCOPE = 'any scope'
const MOST_SCOPES_INDEXED = 100

/**
 * Finds the results that a commit can change. They are indexed by relation and by scope, so a commit costs only as much
 * as it touches.
 */
export class DependencyIndex {
  private readonly byTopic = new Map<string, Set<Entry>>()

  /** Returns the function that removes the entry. */
  add(dependencies: Dependency[], onAffected: OnChange): () => void {
    const entry = { dependencies, onAffected }
    for (const topic of dependencies.flatMap(topicsOfDependency))
      this.byTopic.set(topic, (this.byTopic.get(topic) ?? new Set()).add(entry))
    return () => {
      for (const topic of dependencies.flatMap(topicsOfDependency)) {
        const entries = this.byTopic.get(topic)
        if (entries?.delete(entry) && entries.size === 0) this.byTopic.delete(topic)
      }
    }
  }

  notify(change: Change | 'everything'): void {
    const candidates = new Set<Entry>()
    for (const topic of change === 'everything' ? this.byTopic.keys() : topicsOfChange(change))
      for (const entry of this.byTopic.get(topic) ?? []) candidates.add(entry)
    const isAffected = affectedBy(change)
    for (const { dependencies, onAffected } of candidates) if (isAffected(dependencies)) onAffected(change)
  }
}

const scopeTopic = (scope: string): string => `scope ${scope}`

function topicsOfDependency({ table, pinned: { scope } }: Dependency): string[] {
  if (!SCOPED_TABLES.includes(table)) return [table]
  return [table, ...(scope && scope.size <= MOST_SCOPES_INDEXED ? [...scope].map(scopeTopic) : [ANY_SCOPE])]
}

function topicsOfChange(change: Change): Set<string> {
  const { actions = [], rows = [] } = change
  return new Set([
    ...relationsChanged(change),
    ...(actions.length > 0 ? ['actions'] : []),
    ...rows.flatMap(([, , scopes]) => (Array.isArray(scopes) ? [ANY_SCOPE, ...scopes.map(scopeTopic)] : SCOPED_TABLES)),
  ])
}
