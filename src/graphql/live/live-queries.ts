import type { Logger } from 'pino'
import type { Refusal } from '../../runtime/refusal.js'
import { sleep } from '../../runtime/waiting.js'
import type { ReadPool } from '../../store/read-pool.js'
import { dataJson, isPassing, toRefusal } from '../failures.js'
import { type CompiledField, fingerprint, statementFor } from '../sql/root-fields.js'
import type { Interests } from './interests.js'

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
  withdraw(): void
  result?: Buffer
  running?: Batch
  /** Whether its last statement was over soon. */
  isQuick: boolean
}

/** Queries of one shape that run as one statement. */
interface Batch {
  queries: LiveQuery[]
  isQuick: boolean
  watched: number
  /** Aborts when nobody watches any of them. */
  abandoned: AbortController
}

const QUERIES_A_STATEMENT = 250
const QUICK_MS = 500
const RETRY_MS = 500

/**
 * Keeps results up to date. Equal subscriptions share one query, and queries of one shape share a statement.
 * A query runs only after a commit that can affect it, and never twice at once, so its results come in order.
 * New and slow queries keep apart from those known to be quick, and leave them a statement.
 */
export class LiveQueries {
  private readonly queries = new Map<string, LiveQuery>()
  private readonly stale = new Set<LiveQuery>()
  private readonly batches = new Set<Batch>()
  private scheduled = false

  constructor(
    private readonly pool: ReadPool,
    private readonly interests: Interests,
    private readonly mostStatements: number,
    private readonly log: Logger,
  ) {}

  /** Returns the function that ends the subscription. */
  watch(field: CompiledField, watcher: Watcher): () => void {
    const key = fingerprint([field])
    const query = this.queries.get(key) ?? this.add(key, field)
    query.watchers.add(watcher)
    if (query.result && !query.running && !this.stale.has(query)) watcher.next(query.result)
    else query.newcomers.add(watcher)
    return () => {
      query.newcomers.delete(watcher)
      if (query.watchers.delete(watcher) && query.watchers.size === 0) this.drop(query)
    }
  }

  private add(key: string, field: CompiledField): LiveQuery {
    const withdraw = this.interests.add(field.dependencies, () => this.refresh(query))
    const query: LiveQuery = { key, field, watchers: new Set(), newcomers: new Set(), withdraw, isQuick: false }
    this.queries.set(key, query)
    this.refresh(query)
    return query
  }

  private drop(query: LiveQuery): void {
    this.queries.delete(query.key)
    this.stale.delete(query)
    query.withdraw()
    query.watchers.clear()
    if (query.running && --query.running.watched === 0) query.running.abandoned.abort()
  }

  private refresh(query: LiveQuery): void {
    this.stale.add(query)
    this.schedule()
  }

  /** Waits for the next turn, since the pieces of one commit's announcement arrive together. */
  private schedule(): void {
    if (this.scheduled || this.stale.size === 0) return
    this.scheduled = true
    setImmediate(() => {
      this.scheduled = false
      for (const batch of this.gather()) void this.run(batch, batch.queries).finally(() => this.finish(batch))
    })
  }

  private gather(): Batch[] {
    const [quick, other] = [new Map<string, Batch>(), new Map<string, Batch>()]
    const gathered: Batch[] = []
    for (const query of this.stale) {
      if (query.running) continue
      const { isQuick, field } = query
      const shapes = isQuick ? quick : other
      let batch = shapes.get(field.expression)
      if (!batch || batch.queries.length === QUERIES_A_STATEMENT) {
        if (!this.hasRoom(isQuick)) continue
        batch = { queries: [], isQuick, watched: 0, abandoned: new AbortController() }
        shapes.set(field.expression, batch)
        gathered.push(batch)
        this.batches.add(batch)
      }
      batch.watched = batch.queries.push(query)
      query.running = batch
      this.stale.delete(query)
    }
    return gathered
  }

  private hasRoom(isQuick: boolean): boolean {
    if (this.batches.size >= this.mostStatements) return false
    return isQuick || [...this.batches].filter((batch) => !batch.isQuick).length < Math.max(1, this.mostStatements - 1)
  }

  private finish(batch: Batch): void {
    this.batches.delete(batch)
    for (const query of batch.queries) query.running = undefined
    this.schedule()
  }

  private async run(batch: Batch, queries: LiveQuery[]): Promise<void> {
    const { signal } = batch.abandoned
    const began = performance.now()
    try {
      const { text, values } = statementFor(queries.map(({ field }) => field))
      const rows = await this.pool.readCurrent((query) => query<{ json: string }>(text, values), signal)
      const isQuick = performance.now() - began < QUICK_MS
      for (const [index, query] of queries.entries()) {
        query.isQuick = isQuick
        deliver(query, Buffer.from(dataJson([[query.field.alias, rows[index]?.json ?? 'null']])))
      }
    } catch (error) {
      if (isPassing(error)) await sleep(RETRY_MS, signal)
      const watched = queries.filter(({ watchers }) => watchers.size > 0)
      if (isPassing(error)) {
        for (const query of watched) this.refresh(query)
      } else if (queries.length > 1) {
        // One bad value must not end the subscriptions that shared its statement.
        const half = Math.ceil(watched.length / 2)
        for (const some of [watched.slice(0, half), watched.slice(half)])
          if (some.length > 0) await this.run(batch, some)
      } else if (watched[0]) {
        const [watchers, refusal] = [[...watched[0].watchers], toRefusal(error, this.log)]
        this.drop(watched[0])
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
