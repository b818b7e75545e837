import type { Dependency } from '../sql/dependencies.js'
import type { DependencyIndex } from './dependency-index.js'

export type Read = (signal: AbortSignal) => Promise<{ result: string; current: boolean }>

interface Cached {
  json: Promise<string>
  size: number
  /** The requests that wait for it. The last to leave cancels the read. */
  waiting: number
  reading: AbortController | undefined
  removeFromIndex(): void
}

const MOST_ENTRIES = 2000
const BYTES_A_VALUE = 64

const sizeOf = (dependencies: Dependency[]): number =>
  dependencies
    .flatMap(({ pinned }) => Object.values(pinned).flatMap((values) => [...(values ?? [])]))
    .reduce((size, value) => size + value.length + BYTES_A_VALUE, 0)

/** Results of queries, until a commit can have changed them. The least recently used go first. */
export class ResultCache {
  private readonly entries = new Map<string, Cached>()
  private size = 0

  constructor(
    private readonly dependencyIndex: DependencyIndex,
    private readonly mostBytes: number,
  ) {}

  /** Equal requests that come during a read share it, unless a commit has touched its rows since it began. */
  async get(key: string, dependencies: Dependency[], read: Read, signal: AbortSignal): Promise<string> {
    signal.throwIfAborted()
    const entry = this.entries.get(key) ?? this.begin(key, dependencies, read)
    this.entries.delete(key)
    this.entries.set(key, entry)
    this.makeRoom()
    if (!entry.reading) return entry.json
    const leave = (): void => {
      if (--entry.waiting > 0 || !entry.reading) return
      this.remove(key, entry)
      entry.reading.abort()
    }
    entry.waiting++
    signal.addEventListener('abort', leave)
    return entry.json.finally(() => signal.removeEventListener('abort', leave))
  }

  forget(key: string): void {
    const entry = this.entries.get(key)
    if (entry) this.remove(key, entry)
  }

  private begin(key: string, dependencies: Dependency[], read: Read): Cached {
    const reading = new AbortController()
    const entry: Cached = {
      size: key.length + sizeOf(dependencies),
      waiting: 0,
      reading,
      removeFromIndex: this.dependencyIndex.add(dependencies, () => this.remove(key, entry)),
      json: read(reading.signal).then(
        ({ result, current }) => {
          entry.reading = undefined
          if (!current || result.length > this.mostBytes / 8) this.remove(key, entry)
          if (this.entries.get(key) !== entry) return result
          entry.size += result.length
          this.size += result.length
          this.makeRoom()
          return result
        },
        (error) => {
          this.remove(key, entry)
          throw error
        },
      ),
    }
    this.size += entry.size
    return entry
  }

  private makeRoom(): void {
    for (const [key, oldest] of this.entries) {
      if (this.size <= this.mostBytes && this.entries.size <= MOST_ENTRIES) break
      this.remove(key, oldest)
    }
  }

  private remove(key: string, entry: Cached): void {
    if (this.entries.get(key) !== entry) return
    this.entries.delete(key)
    this.size -= entry.size
    entry.removeFromIndex()
  }
}
