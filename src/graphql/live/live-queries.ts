// A live query is a subscription that sends its whole result at first, and again whenever the result changes.
//
// The problem: thousands of them may be open, and a block changes the results of only a few. To run each one again
// for every block, or on a timer, would keep Postgres busy with answers that are already known.
//
// The idea: the compiler notes which rows a query reads (sql/dependencies.ts), and each commit announces which rows it
// wrote. A query is marked stale only if the two can overlap (dependency-index.ts). Equal subscriptions share one
// query, and stale queries that differ only in their values run as one statement. A result is sent only if its bytes
// differ from those of the last.
//
// What must stay true:
// - No change is missed. The test for an overlap errs only towards yes, and a run sees every commit announced before it
//   began. A commit that comes during a run marks the query stale again.
// - A query never runs twice at once, so its results come in order.
// - One query cannot hold up or fail the others. New and slow queries do not share a statement with those known to be
//   quick, and leave a connection free for them. A statement that fails on a bad value is split until that is alone.
// - A failed run sends its error in place of a result, and the subscription goes on. So the next result is sent even
//   if the rows are the same as before the error.
import type { Logger } from 'pino'
import { isLasting, isPassing, isTimeout, Retries } from '../../feed/retries.js'
import type { Query } from '../../postgres/read-pool.js'
import { dataJson, errorJson, toRefusal } from '../failures.js'
import { type CompiledField, fingerprint, statementFor } from '../sql/root-fields.js'
import type { DependencyIndex } from './dependency-index.js'

/** Takes a whole result as JSON, or the error of a run that failed. Equal subscriptions get the very same buffer. */
export type Watcher = (result: Buffer) => void

/** Runs `work` on a snapshot that holds every commit made before the call. */
export type ReadCurrent = <Result>(work: (query: Query) => Promise<Result>, signal: AbortSignal) => Promise<Result>

interface LiveQuery {
  key: string
  field: CompiledField
  watchers: Set<Watcher>
  /** Watchers that have had no result yet. */
  newcomers: Set<Watcher>
  removeFromIndex(): void
  result?: Buffer
  /** Whether the result is an error. */
  hasFailed?: boolean
  running?: Batch
  /** Whether its last statement was over soon. */
  isQuick: boolean
  /** How many queries its statement may hold. It halves at a time-out, which sets a slow query apart from the rest. */
  mostSharing: number
  /** Set while its runs fail. */
  retries?: Retries
  /** Set during the pause after a failure. `isDue` says that it runs when that is over. */
  pause?: { isDue: boolean }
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

/** Keeps the results of live queries up to date. */
export class LiveQueries {
  private readonly queries = new Map<string, LiveQuery>()
  private readonly stale = new Set<LiveQuery>()
  private readonly batches = new Set<Batch>()
  private scheduled = false

  constructor(
    private readonly read: ReadCurrent,
    private readonly dependencyIndex: DependencyIndex,
    private readonly mostStatements: number,
    private readonly log: Logger,
  ) {}

  /** Returns the function that ends the subscription. */
  watch(field: CompiledField, watcher: Watcher): () => void {
    const key = fingerprint([field])
    const query = this.queries.get(key) ?? this.add(key, field)
    query.watchers.add(watcher)
    const isSettled = !query.running && !this.stale.has(query) && !query.pause?.isDue
    if (query.result && (isSettled || query.hasFailed)) watcher(query.result)
    else query.newcomers.add(watcher)
    return () => {
      query.newcomers.delete(watcher)
      if (query.watchers.delete(watcher) && query.watchers.size === 0) this.drop(query)
    }
  }

  private add(key: string, field: CompiledField): LiveQuery {
    const removeFromIndex = this.dependencyIndex.add(field.dependencies, () => this.refresh(query))
    const query: LiveQuery = {
      key,
      field,
      watchers: new Set(),
      newcomers: new Set(),
      removeFromIndex,
      isQuick: false,
      mostSharing: QUERIES_A_STATEMENT,
    }
    this.queries.set(key, query)
    this.refresh(query)
    return query
  }

  private drop(query: LiveQuery): void {
    this.queries.delete(query.key)
    this.stale.delete(query)
    query.removeFromIndex()
    query.watchers.clear()
    if (query.running && --query.running.watched === 0) query.running.abandoned.abort()
  }

  private refresh(query: LiveQuery): void {
    if (query.pause) query.pause.isDue = true
    else this.stale.add(query)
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
    const open = new Map<string, Map<string, Batch>>()
    const gathered: Batch[] = []
    for (const query of this.stale) {
      if (query.running) continue
      const { isQuick, field, mostSharing } = query
      const kind = `${isQuick} ${mostSharing}`
      const shapes = open.get(kind) ?? new Map<string, Batch>()
      open.set(kind, shapes)
      let batch = shapes.get(field.expression)
      if (!batch || batch.queries.length === mostSharing) {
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
      const rows = await this.read((query) => query<{ json: string }>(text, values), signal)
      const isQuick = performance.now() - began < QUICK_MS
      for (const [index, query] of queries.entries()) {
        Object.assign(query, { isQuick, hasFailed: false, retries: undefined })
        if (isQuick) query.mostSharing = QUERIES_A_STATEMENT
        deliver(query, Buffer.from(dataJson([[query.field.alias, rows[index]?.json ?? 'null']])))
      }
    } catch (error) {
      const watched = queries.filter(({ watchers }) => watchers.size > 0)
      if (watched.length === 0) return
      if (queries.length === 1 || isPassing(error) || isTimeout(error)) return this.fail(watched, error, began)
      // One bad value must not fail the subscriptions that shared its statement.
      const half = Math.ceil(watched.length / 2)
      for (const some of [watched.slice(0, half), watched.slice(half)]) if (some.length > 0) await this.run(batch, some)
    }
  }

  /** The queries pause together, so that they still share a statement when they run again. */
  private fail(queries: LiveQuery[], error: unknown, began: number): void {
    let [result, pauseMs]: [Buffer | undefined, number] = [undefined, Number.POSITIVE_INFINITY]
    for (const query of queries) {
      query.retries ??= new Retries(began)
      pauseMs = Math.min(pauseMs, query.retries.nextPauseMs())
      // A lasting failure waits for a commit that can mend it.
      query.pause = { isDue: this.stale.delete(query) || !isLasting(error) }
      if (!isPassing(error)) query.isQuick = false
      if (isTimeout(error)) query.mostSharing = Math.ceil(queries.length / 2)
      if (!query.retries.isNews(error)) continue
      result ??= Buffer.from(errorJson(toRefusal(error, this.log)))
      query.hasFailed = true
      deliver(query, result)
    }
    setTimeout(() => this.resume(queries), pauseMs).unref()
  }

  private resume(queries: LiveQuery[]): void {
    for (const query of queries) {
      const isDue = query.pause?.isDue && query.watchers.size > 0
      query.pause = undefined
      if (isDue) this.refresh(query)
    }
  }
}

function deliver(query: LiveQuery, result: Buffer): void {
  const changed = !query.result?.equals(result)
  if (changed) query.result = result
  for (const watcher of changed ? query.watchers : query.newcomers) watcher(query.result as Buffer)
  query.newcomers.clear()
}
