import type { Logger } from 'pino'
import type { FeedSource } from '../../feed/feed.js'
import type { FailedRead } from '../../feed/retries.js'
import { errorJson, toRefusal } from '../failures.js'
import type { FairQueue } from '../fair-queue.js'
import type { Relation } from '../model/model.js'
import type { Selected } from '../query-tree.js'
import type { Root } from '../schema/schema.js'
import type { ShownChains } from '../shown-chains.js'
import type { AskedField, QueryTimer } from '../slow/query-timer.js'
import { limitedTo } from '../sql/chain-filter.js'
import { compileLiveField, type LiveField } from '../sql/live/live-field.js'
import { compileStream } from '../sql/live/streams.js'
import type { Statement } from '../sql/statement.js'
import type { DependencyIndex } from './dependency-index.js'
import { compileEvents } from './events.js'
import { LiveQueries, type ReadCurrent, type Watcher } from './live-queries.js'
import { follow } from './streams.js'

/** A result may be an error, after which the subscription goes on. Only a throw of `read` ends one. */
export type Subscription =
  | { kind: 'live'; watch(watcher: Watcher): () => void }
  | { kind: 'ordered'; read(signal: AbortSignal): AsyncGenerator<string> }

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

  constructor(private readonly options: SubscriptionsOptions) {
    this.live = new LiveQueries(this.read, options.timer, options.dependencyIndex, options.liveStatements, options.log)
  }

  compile(newStatement: () => Statement, root: Root, field: Selected, client: string): Subscription {
    const { feed, chains, timer } = this.options
    if (root.kind === 'events') return this.ordered(compileEvents(newStatement, field, feed, timer))
    const { kind, relation } = root
    if (kind === 'stream') return this.stream(newStatement, relation, field, client)
    const current = chains.compiled((shown) => compileLiveField(newStatement(), kind, relation, field, shown))
    return { kind: 'live', watch: (watcher) => this.watch(current, { kind: 'live', relation, field }, watcher) }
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
    let unwatch = this.live.watch(current(), asked, keep)
    const stopListening = this.options.chains.onChange(() => {
      unwatch()
      unwatch = this.live.watch(current(), asked, keep)
    })
    return () => {
      stopListening()
      unwatch()
    }
  }

  private stream(newStatement: () => Statement, relation: Relation, field: Selected, client: string): Subscription {
    const { chains, dependencyIndex, queue, timer } = this.options
    const asWritten = compileStream(newStatement(), relation, field)
    const current = chains.compiled((shown) => {
      const statement = newStatement()
      return shown ? compileStream(statement, relation, limitedTo(shown, statement.model, relation, field)) : asWritten
    })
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
