import type { Change } from '../../store/changes.js'
import { affectedBy, type Dependency } from './dependencies.js'

interface Cached {
  dependencies: Dependency[]
  /** Undefined while it is being read. */
  json: string | undefined
  size: number
}

const MOST_ENTRIES = 2000

/** Results of queries, until a commit can have changed them. The least recently used go first. */
export class ResultCache {
  private readonly entries = new Map<string, Cached>()
  private size = 0

  constructor(private readonly mostBytes: number) {}

  async get(
    key: string,
    dependencies: Dependency[],
    read: () => Promise<{ result: string; current: boolean }>,
  ): Promise<string> {
    const known = this.entries.get(key)
    this.remove(key)
    // The entry is there before the read, so that a commit during the read removes it.
    const entry = known?.json === undefined ? { dependencies, json: undefined, size: key.length } : known
    this.add(key, entry)
    if (entry.json !== undefined) return entry.json
    const { result, current } = await read()
    if (this.entries.get(key) !== entry) return result
    this.remove(key)
    const size = key.length + result.length
    if (current && size <= this.mostBytes / 8) this.add(key, { dependencies, json: result, size })
    return result
  }

  onChange(change: Change | 'everything'): void {
    const isAffected = affectedBy(change)
    for (const [key, { dependencies }] of this.entries) if (isAffected(dependencies)) this.remove(key)
  }

  private add(key: string, entry: Cached): void {
    this.entries.set(key, entry)
    this.size += entry.size
    for (const oldest of this.entries.keys()) {
      if (this.size <= this.mostBytes && this.entries.size <= MOST_ENTRIES) break
      this.remove(oldest)
    }
  }

  private remove(key: string): void {
    this.size -= this.entries.get(key)?.size ?? 0
    this.entries.delete(key)
  }
}
