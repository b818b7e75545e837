import type { Logger } from 'pino'
import type { FeedSource } from '../../feed/feed.js'
import type { FailedRead } from '../../feed/retries.js'
import { messageOf } from '../../runtime/errors.js'
import { Refusal } from '../../runtime/refusal.js'
import { errorJson, toRefusal } from '../failures.js'
import type { FairQueue } from '../fair-queue.js'
import type { Relation } from '../model/model.js'
import type { Selected } from '../query-tree.js'
import type { Root } from '../schema/schema.js'
import type { ShownChains } from '../shown-chains.js'
import type { AskedField, QueryTimer } from '../slow/query-timer.js'
import { limitedTo, type Shown } from '../sql/chain-filter.js'
import { compileLiveField, type LiveField } from '../sql/live/live-field.js'
import { compileStream, type Stream } from '../sql/live/streams.js'
import type { Statement } from '../sql/statement.js'
import type { DependencyIndex } from './dependency-index.js'
import { compileEvents } from './events.js'
import { LiveQueries, type ReadCurrent, type Watcher } from './live-queries.js'
import { follow } from './streams.js'

/** A result may be an error, after which the subscription goes on. Only a throw of `read` ends one. */
export type Subscription =
  | { kind: 'live'; watch(watcher: Watcher): () => void }
  | { kind: 'ordered'; read(signal: AbortSignal): AsyncGenerator<string> }

/** A subscription's field, as one schema reads it. */
export interface Subscribed {
  newStatement(): Statement
  root: Root
  field: Selected
}

type OfRelation = Subscribed & { root: { relation: Relation } }

export interface SubscriptionsOptions {
  feed: FeedSource
  chains: ShownChains
  dependencyIndex: DependencyIndex
  queue: FairQueue
  timer: QueryTimer
  /** How many statements live queries may run at once. */
  liveStatements: number
  log: Logger
}

/** Compiles the three kinds of subscription: live queries, streams and the feed. */
export class Subscriptions {
  private readonly live: LiveQueries
  private readonly onApp = new Set<() => void>()

  constructor(private readonly options: SubscriptionsOptions) {
    this.live = new LiveQueries(this.read, options.timer, options.dependencyIndex, options.liveStatements, options.log)
  }

  /** `current` gives the same for as long as that holds. It throws while the schema no longer has what it selects. */
  compile(current: () => Subscribed, client: string): Subscription {
    const { feed, timer } = this.options
    const { newStatement, root, field } = current()
    if (root.kind === 'events') return this.ordered(compileEvents(newStatement, field, feed, timer))
    const { kind, relation } = root
    if (kind === 'stream') return this.stream(current as () => OfRelation, client)
    const live = this.compiled(current as () => OfRelation, ({ newStatement, root, field }, shown) =>
      compileLiveField(newStatement(), kind, root.relation, field, shown),
    )
    return { kind: 'live', watch: (watcher) => this.watch(live, { kind: 'live', relation, field }, watcher) }
  }

  /** Moves the live queries on tables of `app` to the schema as it is now. */
  recompile(): void {
    for (const restart of this.onApp) restart()
  }

  /** Compiles at once, and again whenever the subscription or the chains that are shown have changed. */
  private compiled<Result>(
    current: () => OfRelation,
    compile: (subscribed: OfRelation, shown: Shown) => Result,
  ): () => Result {
    const begin = (from: OfRelation) => ({ from, get: this.options.chains.compiled((shown) => compile(from, shown)) })
    let last = begin(current())
    return () => {
      if (last.from !== current()) last = begin(current())
      return last.get()
    }
  }

  private readonly read: ReadCurrent = async (work, signal) => {
    await this.options.chains.known(signal)
    return this.options.feed.pool.readCurrent(work, signal)
  }

  private watch(current: () => LiveField, asked: AskedField, watcher: Watcher): () => void {
    let last: Buffer | undefined
    const keep: Watcher = (result) => {
      if (result !== last && !last?.equals(result)) watcher(result)
      last = result
    }
    let unwatch = (): void => {}
    const restart = (): void => {
      unwatch()
      try {
        unwatch = this.live.watch(current(), asked, keep)
      } catch (error) {
        keep(Buffer.from(errorJson(toRefusal(error, this.options.log))))
      }
    }
    restart()
    const stopListening = this.options.chains.onChange(restart)
    if (asked.relation.app) this.onApp.add(restart)
    return () => {
      stopListening()
      this.onApp.delete(restart)
      unwatch()
    }
  }

  private stream(subscribed: () => OfRelation, client: string): Subscription {
    const { dependencyIndex, queue, timer } = this.options
    const { newStatement, root, field } = subscribed()
    const { relation } = root
    const asWritten = compileStream(newStatement(), relation, field)
    const compiled = this.compiled(subscribed, ({ newStatement, root, field }, shown) => {
      if (!shown && root.relation === relation) return asWritten
      const statement = newStatement()
      return compileStream(statement, root.relation, limitedTo(shown, statement.model, root.relation, field))
    })
    const current = (): Stream => {
      try {
        return compiled()
      } catch (error) {
        // Its table may come back, so the stream keeps its place and tries again.
        throw relation.app ? new Refusal('unavailable', messageOf(error)) : error
      }
    }
    const read: ReadCurrent = (work, signal) =>
      queue.take(client, field.name, signal, () =>
        this.read(timer.timed({ kind: 'stream', relation, field }, work), signal),
      )
    return this.ordered((signal) => follow(asWritten, { dependencyIndex, read, current }, signal))
  }

  private ordered(read: (signal: AbortSignal) => AsyncGenerator<string | FailedRead>): Subscription {
    const { log } = this.options
    return {
      kind: 'ordered',
      async *read(signal) {
        for await (const one of read(signal)) yield typeof one === 'string' ? one : errorJson(toRefusal(one.error, log))
      },
    }
  }
}
