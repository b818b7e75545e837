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
  /** Asked before each run. Undefined stands for the usual one: whole blocks, each in a transaction of its own. */
  nextJob?(context: ConsumerContext, watch: JobWatch, signal: AbortSignal): Promise<ConsumerJob | undefined>
}

export interface ConsumerJob {
  /** The lease that it needs. */
  task: string
  run(signal: AbortSignal): Promise<void>
}

/** What a job tells of itself, so that it can be reported if it gets nowhere. */
export interface JobWatch {
  /** Runs the consumer's own code. `place` says where, as in 'at block 7'. */
  calling<Result>(place: string, call: () => Promise<Result>): Promise<Result>
  startsAfter(block: number | undefined): void
  passed(block: number): void
  /** While this is set, the last failure stands even though blocks are passed. */
  isHeldUp: boolean
}

export const placeOfEvent = ({ type, block_num }: ConsumerEvent): string =>
  `at ${type === 'undo' ? 'the undo to ' : ''}block ${block_num}`

export interface ConsumerContext {
  database: Database
  source: FeedSource
  log: Logger
  metrics: Metrics
  problems: Problems
}
