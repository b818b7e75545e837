import type { Change } from '../../store/changes/changes.js'
import { affectedBy, type Dependency, relationsChanged, SCOPED_TABLES } from './dependencies.js'

interface Interest {
  dependencies: Dependency[]
  onAffected(): void
}

const ANY_SCOPE = 'any scope'
const MOST_SCOPES_FILED = 100

/** Who waits for which changes. They are filed by relation and by scope, so a commit costs only as much as it touches. */
export class Interests {
  private readonly byTopic = new Map<string, Set<Interest>>()

  /** Returns the function that withdraws the interest. */
  add(dependencies: Dependency[], onAffected: () => void): () => void {
    const interest = { dependencies, onAffected }
    for (const topic of dependencies.flatMap(topicsOfDependency))
      this.byTopic.set(topic, (this.byTopic.get(topic) ?? new Set()).add(interest))
    return () => {
      for (const topic of dependencies.flatMap(topicsOfDependency)) {
        const filed = this.byTopic.get(topic)
        if (filed?.delete(interest) && filed.size === 0) this.byTopic.delete(topic)
      }
    }
  }

  tell(change: Change | 'everything'): void {
    const candidates = new Set<Interest>()
    for (const topic of change === 'everything' ? this.byTopic.keys() : topicsOfChange(change))
      for (const interest of this.byTopic.get(topic) ?? []) candidates.add(interest)
    const isAffected = affectedBy(change)
    for (const { dependencies, onAffected } of candidates) if (isAffected(dependencies)) onAffected()
  }
}

const scopeTopic = (scope: string): string => `scope ${scope}`

function topicsOfDependency({ table, pinned: { scope } }: Dependency): string[] {
  if (!SCOPED_TABLES.includes(table)) return [table]
  return [table, ...(scope && scope.size <= MOST_SCOPES_FILED ? [...scope].map(scopeTopic) : [ANY_SCOPE])]
}

function topicsOfChange(change: Change): Set<string> {
  const { actions = [], rows = [] } = change
  return new Set([
    ...relationsChanged(change),
    ...(actions.length > 0 ? ['actions'] : []),
    ...rows.flatMap(([, , scopes]) => (Array.isArray(scopes) ? [ANY_SCOPE, ...scopes.map(scopeTopic)] : SCOPED_TABLES)),
  ])
}
