import type { Logger } from 'pino'
import type { Refusal } from '../../runtime/refusal.js'
import type { Change } from '../../store/changes.js'
import type { ReadPool } from '../../store/read-pool.js'
import { dataJson, isPassing, toRefusal } from '../failures.js'
import { type CompiledField, statementFor } from '../sql/root-fields.js'
import { affectedBy } from './dependencies.js'

export interface Watcher {
  /** A whole result as JSON. Equal subscriptions get the very same buffer. */
  next(result: Buffer): void
  /** Nothing follows this. */
  fail(refusal: Refusal): void
}

interface LiveQuery {
  key: string
  field: CompiledField
  watchers: Set<Watcher>
  /** Watchers that have had no result yet. */
  newcomers: Set<Watcher>
  result?: Buffer
  /** Aborts its statement, if it has that to itself. */
  running?: AbortController
}

const QUERIES_A_STATEMENT = 250
const RETRY_MS = 500

/**
 * Keeps results up to date. Equal subscriptions share one query, and queries of one shape share a statement.
 * A query runs only after a commit that can affect it, and never twice at once, so its results come in order.
 */
export class LiveQueries {
  private readonly queries = new Map<string, LiveQuery>()
  private readonly stale = new Set<LiveQuery>()
  private scheduled = false
  private statements = 0

  constructor(
    private readonly pool: ReadPool,
    private readonly mostStatements: number,
    private readonly log: Logger,
  ) {}

  /** Returns the function that ends the subscription. */
  watch(field: CompiledField, watcher: Watcher): () => void {
    const key = JSON.stringify([field.alias, field.expression, field.parameters.map(({ text }) => text)])
    const query = this.queries.get(key) ?? { key, field, watchers: new Set(), newcomers: new Set() }
    if (!this.queries.has(key)) this.refresh([query])
    this.queries.set(key, query)
    query.watchers.add(watcher)
    if (query.result && !query.running && !this.stale.has(query)) watcher.next(query.result)
    else query.newcomers.add(watcher)
    return () => {
      query.newcomers.delete(watcher)
      if (query.watchers.delete(watcher) && query.watchers.size === 0) this.drop(query)
    }
  }

  onChange(change: Change | 'everything'): void {
    const isAffected = affectedBy(change)
    const affected: LiveQuery[] = []
    for (const query of this.queries.values()) if (isAffected(query.field.dependencies)) affected.push(query)
    this.refresh(affected)
  }

  private drop(query: LiveQuery): void {
    this.queries.delete(query.key)
    this.stale.delete(query)
    query.watchers.clear()
    query.running?.abort()
  }

  /** Waits for the next turn, since the pieces of one commit's announcement arrive together. */
  private refresh(queries: LiveQuery[]): void {
    for (const query of queries) this.stale.add(query)
    if (this.scheduled || this.stale.size === 0) return
    this.scheduled = true
    setImmediate(() => {
      this.scheduled = false
      this.runStale()
    })
  }

  private runStale(): void {
    const shapes = new Map<string, LiveQuery[]>()
    const batches: LiveQuery[][] = []
    for (const query of this.stale) {
      if (query.running) continue
      let batch = shapes.get(query.field.expression)
      if (!batch || batch.length === QUERIES_A_STATEMENT) {
        if (this.statements + batches.length >= this.mostStatements) continue
        batch = []
        batches.push(batch)
        shapes.set(query.field.expression, batch)
      }
      batch.push(query)
      this.stale.delete(query)
      query.running = new AbortController()
    }
    for (const batch of batches) {
      this.statements++
      void this.run(batch).finally(() => {
        this.statements--
        for (const query of batch) query.running = undefined
        this.refresh([])
      })
    }
  }

  private async run(batch: LiveQuery[]): Promise<void> {
    const [only] = batch.length === 1 ? batch : []
    try {
      const { text, values } = statementFor(batch.map(({ field }) => field))
      const rows = await this.pool.readCurrent((query) => query<{ json: string }>(text, values), only?.running?.signal)
      for (const [index, query] of batch.entries())
        deliver(query, Buffer.from(dataJson([[query.field.alias, rows[index]?.json ?? 'null']])))
    } catch (error) {
      const watched = batch.filter(({ watchers }) => watchers.size > 0)
      if (isPassing(error)) {
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS).unref())
        this.refresh(watched.filter(({ watchers }) => watchers.size > 0))
      } else if (!only) {
        // One bad value must not end the subscriptions that shared its statement.
        const half = Math.ceil(watched.length / 2)
        for (const some of [watched.slice(0, half), watched.slice(half)]) if (some.length > 0) await this.run(some)
      } else if (watched.length > 0) {
        const [watchers, refusal] = [[...only.watchers], toRefusal(error, this.log)]
        this.drop(only)
        for (const watcher of watchers) watcher.fail(refusal)
      }
    }
  }
}

function deliver(query: LiveQuery, result: Buffer): void {
  const changed = !query.result?.equals(result)
  if (changed) query.result = result
  for (const watcher of changed ? query.watchers : query.newcomers) watcher.next(query.result as Buffer)
  query.newcomers.clear()
}
