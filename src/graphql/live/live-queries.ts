// A live query is a subscription that sends its whole result at first, and again whenever the result changes.
//
// The problem: thousands of them may be open, and a block changes the results of only a few. To run each one again
// for every block, or on a timer, would keep Postgres busy with answers that are already known.
//
// The idea: the compiler notes which rows a query reads (sql/dependencies.ts), and each commit announces which rows it
// wrote, and in which blocks. A query is marked stale only if the two can overlap (dependency-index.ts). Equal
// subscriptions share one query. A stale query is brought up to date in one of three ways (live-result.ts):
// - Where its plan does not depend on its values, as for a small scope, it is read whole, in one statement with the
//   queries that differ only in their values (sql/live/scopes.ts).
// - Otherwise it keeps its result (kept/), and reads only the commit's blocks, again in one statement with its like
//   (sql/live/parts.ts). Their rows go into the result, or show that it has not changed.
// - At first, and whenever that does not settle it, it is read whole and alone, just as a query is.
// A result is sent only if its bytes differ from those of the last.
//
// What must stay true:
// - No change is missed. The test for an overlap errs only towards yes, and a run sees every commit announced before it
//   began. A commit that comes during a run marks the query stale again.
// - A statement that hides values from Postgres reads a bounded number of rows, whatever those values are.
// - A query never runs twice at once, so its results come in order.
// - One query cannot hold up or fail the others. New and slow queries do not share a statement with those known to be
//   quick, and leave a connection free for them. A statement that fails on a bad value is split until that is alone.
// - A failed run sends its error in place of a result, and the subscription goes on. So the next result is sent even
//   if the rows are the same as before the error.
import type { Logger } from 'pino'
import { isLasting, isPassing, isTimeout, Retries } from '../../feed/retries.js'
import type { Query } from '../../postgres/read-pool.js'
import { dataJson, errorJson, toRefusal } from '../failures.js'
import type { AskedField, QueryTimer } from '../slow/query-timer.js'
import type { LiveField } from '../sql/live/live-field.js'
import { fingerprint } from '../sql/root-fields.js'
import type { DependencyIndex } from './dependency-index.js'
import type { Outcome } from './kept/kept-result.js'
import { LiveResult, type Step } from './live-result.js'

/** Takes a whole result as JSON, or the error of a run that failed. Equal subscriptions get the very same buffer. */
export type Watcher = (result: Buffer) => void

/** Runs `work` on a snapshot that holds every commit made before the call. */
export type ReadCurrent = <Result>(work: (query: Query) => Promise<Result>, signal: AbortSignal) => Promise<Result>

interface LiveQuery {
  key: string
  alias: string
  asked: AskedField
  live: LiveResult
  watchers: Set<Watcher>
  /** Watchers that have had no result yet. */
  newcomers: Set<Watcher>
  removeFromIndex(): void
  result?: Buffer
  /** Whether the result is an error. */
  hasFailed?: boolean
  running?: Batch
  /** Whether its last read of each kind was over soon. */
  isQuick: Record<Pace, boolean>
  /** How many queries its statement may hold. It halves at a time-out, which sets a slow query apart from the rest. */
  mostSharing: number
  /** Set while its runs fail. */
  retries?: Retries
  /** Set during the pause after a failure. `isDue` says that it runs when that is over. */
  pause?: { isDue: boolean }
}

/** A look at a commit's blocks can be quick where a read of the whole is not. */
type Pace = 'commit' | 'whole'

const paceOf = ({ blocks, shape }: Step): Pace => (blocks && shape ? 'commit' : 'whole')

/** Queries that run together. */
interface Batch {
  steps: Map<LiveQuery, Step>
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
    private readonly timer: QueryTimer,
    private readonly dependencyIndex: DependencyIndex,
    private readonly mostStatements: number,
    private readonly log: Logger,
  ) {}

  /** Returns the function that ends the subscription. */
  watch(field: LiveField, asked: AskedField, watcher: Watcher): () => void {
    const key = fingerprint([field.compiled])
    const query = this.queries.get(key) ?? this.add(key, field, asked)
    query.watchers.add(watcher)
    const isSettled = !query.running && !this.stale.has(query) && !query.pause?.isDue
    if (query.result && (isSettled || query.hasFailed)) watcher(query.result)
    else query.newcomers.add(watcher)
    return () => {
      query.newcomers.delete(watcher)
      if (query.watchers.delete(watcher) && query.watchers.size === 0) this.drop(query)
    }
  }

  private add(key: string, field: LiveField, asked: AskedField): LiveQuery {
    const { alias, dependencies } = field.compiled
    const removeFromIndex = this.dependencyIndex.add(dependencies, (change) => {
      query.live.hear(change)
      this.refresh(query)
    })
    const query: LiveQuery = {
      key,
      alias,
      asked,
      live: new LiveResult(field),
      watchers: new Set(),
      newcomers: new Set(),
      removeFromIndex,
      isQuick: { commit: true, whole: false },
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
      for (const batch of this.gather()) void this.run(batch, [...batch.steps.keys()]).finally(() => this.finish(batch))
    })
  }

  private gather(): Batch[] {
    const open = new Map<string, Map<string, Batch>>()
    const gathered: Batch[] = []
    let room = this.room()
    for (const query of this.stale) {
      // Thousands of new queries may be waiting, and this runs after each of them.
      if (query.running || (!room.slow && !query.result && !query.live.isShared)) continue
      const { live, mostSharing } = query
      const step = live.nextStep()
      const isQuick = query.isQuick[paceOf(step)]
      const { shape } = step
      const kind = shape ? `${isQuick} ${mostSharing} ${JSON.stringify(step.blocks)}` : ''
      const shapes = open.get(kind) ?? new Map<string, Batch>()
      open.set(kind, shapes)
      let batch = shape ? shapes.get(shape) : undefined
      if (!batch || batch.steps.size === mostSharing) {
        if (!room[isQuick ? 'quick' : 'slow']) continue
        batch = { steps: new Map(), isQuick, watched: 0, abandoned: new AbortController() }
        if (shape) shapes.set(shape, batch)
        gathered.push(batch)
        this.batches.add(batch)
        room = this.room()
      }
      live.begin()
      batch.watched = batch.steps.set(query, step).size
      query.running = batch
      this.stale.delete(query)
    }
    return gathered
  }

  /** Whether a further batch of each kind may begin. */
  private room(): { quick: boolean; slow: boolean } {
    const quick = this.batches.size < this.mostStatements
    const slowOnes = [...this.batches].filter(({ isQuick }) => !isQuick)
    return { quick, slow: quick && slowOnes.length < Math.max(1, this.mostStatements - 1) }
  }

  private finish(batch: Batch): void {
    this.batches.delete(batch)
    for (const query of batch.steps.keys()) query.running = undefined
    this.schedule()
  }

  private async run(batch: Batch, queries: LiveQuery[]): Promise<void> {
    const { signal } = batch.abandoned
    const steps = queries.map((query) => batch.steps.get(query) as Step)
    const began = performance.now()
    try {
      const take = this.timer.timed((queries[0] as LiveQuery).asked, (query) => LiveResult.take(query, steps))
      const outcomes = await this.read(take, signal)
      const isQuick = performance.now() - began < QUICK_MS
      for (const [index, query] of queries.entries()) {
        const [step, outcome] = [steps[index] as Step, outcomes[index] as Outcome]
        query.isQuick[paceOf(step)] = isQuick
        if (isQuick && step.shape) query.mostSharing = QUERIES_A_STATEMENT
        if (outcome === 'unknown') {
          if (query.watchers.size > 0) this.stale.add(query)
          continue
        }
        Object.assign(query, { hasFailed: false, retries: undefined })
        const result = outcome === 'same' ? query.result : Buffer.from(dataJson([[query.alias, outcome.json]]))
        deliver(query, result as Buffer)
      }
    } catch (error) {
      const watched = queries.filter(({ watchers }) => watchers.size > 0)
      if (watched.length === 0) return
      const [step, isNoBadValue] = [steps[0] as Step, isPassing(error) || isTimeout(error)]
      if (queries.length === 1 || isNoBadValue) return this.fail(watched, step, error, began)
      // One bad value must not fail the subscriptions that shared its statement.
      const half = Math.ceil(watched.length / 2)
      for (const some of [watched.slice(0, half), watched.slice(half)]) if (some.length > 0) await this.run(batch, some)
    }
  }

  /** The queries pause together, so that they still share a statement when they run again. */
  private fail(queries: LiveQuery[], step: Step, error: unknown, began: number): void {
    for (const query of queries) {
      query.live.forget()
      if (!isPassing(error)) query.isQuick[paceOf(step)] = false
      if (isTimeout(error) && step.shape) query.mostSharing = Math.ceil(queries.length / 2)
    }
    // A row of some blocks can be at fault that the whole result does not hold.
    if (step.blocks && !isPassing(error)) {
      for (const query of queries) this.stale.add(query)
      return
    }
    let [result, pauseMs]: [Buffer | undefined, number] = [undefined, Number.POSITIVE_INFINITY]
    for (const query of queries) {
      query.retries ??= new Retries(began)
      pauseMs = Math.min(pauseMs, query.retries.nextPauseMs())
      // A lasting failure waits for a commit that can mend it.
      query.pause = { isDue: this.stale.delete(query) || !isLasting(error) }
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
