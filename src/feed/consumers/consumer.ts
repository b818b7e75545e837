import type { Logger } from 'pino'
import type { Metrics } from '../../runtime/metrics.js'
import type { Problems } from '../../runtime/problems.js'
import type { Database } from '../../store/database.js'
import type { BlockContent } from '../../store/feed/block-content.js'
import type { ConsumerTransaction } from '../../store/feed/consumers.js'
import type { FeedEvent, FeedSource } from '../feed.js'

export type ConsumerEvent = FeedEvent<BlockContent>

export interface Consumer {
  name: string
  setup?(transaction: ConsumerTransaction): Promise<void>
  /** `serial` counts the events that it has taken. It is the same when an event is tried again. */
  take(event: ConsumerEvent, transaction: ConsumerTransaction, serial: number): Promise<void>
  /** Set if `take` has effects that a rollback does not undo. */
  hasOutsideEffects?: boolean
  ignoresDeltas?: boolean
  /** What an operator can do when it fails or hangs. */
  advice?: string
  close?(): Promise<void>
}

export interface ConsumerContext {
  database: Database
  source: FeedSource
  log: Logger
  metrics: Metrics
  problems: Problems
}
