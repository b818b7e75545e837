import type { Logger } from 'pino'
import type { Counter } from 'prom-client'
import { isTimeout } from '../../feed/retries.js'
import { isWorkerAway } from '../../postgres/connections/lost-workers.js'
import { type Query, setTimeLimit, through } from '../../postgres/read-pool.js'
import { TookTooLong } from '../failures.js'
import type { Relation } from '../model/model.js'
import type { Selected } from '../query-tree.js'
import { indexAdvice } from './index-advice.js'
import { shapeOf } from './query-shape.js'

export const READ_KINDS = ['query', 'live', 'stream', 'events'] as const

/** A root field as its client asked for it. */
export interface AskedField {
  kind: (typeof READ_KINDS)[number]
  relation: Relation
  field: Selected
}

export interface QueryCounters {
  slow: Counter<'kind'>
  timedOut: Counter<'kind'>
}

const KIND_NAMES = { query: 'query', live: 'live query', stream: 'stream', events: 'read of events' }

/** Each change of the time limit costs a round trip, so it is left alone until it is too long by this share. */
const LEEWAY = 0.05

/** Bounds the time that reads take, and tells the operator of those that are slow. */
export class QueryTimer {
  constructor(
    private readonly limits: { statementMs: number; slowMs: number },
    private readonly counters: QueryCounters,
    private readonly log: Logger,
  ) {}

  /** The same snapshot, whose statements from now on share one time limit. */
  limited(query: Query): Query {
    const { statementMs } = this.limits
    const deadline = performance.now() + statementMs
    let allowedMs = statementMs
    return through(query, async <Row>(text: string, values?: unknown[]): Promise<Row[]> => {
      const leftMs = Math.ceil(deadline - performance.now())
      if (leftMs <= 0) throw new TookTooLong()
      if (allowedMs - leftMs > statementMs * LEEWAY) {
        allowedMs = leftMs
        await setTimeLimit(query, leftMs)
      }
      try {
        return await query<Row>(text, values)
      } catch (error) {
        // A statement that is cancelled early, as when its client leaves, fails with the same code.
        throw isTimeout(error) && deadline - performance.now() < statementMs * LEEWAY ? new TookTooLong() : error
      }
    })
  }

  /** Runs the statements of one field. If they run out of time, the error says what would help. */
  async watch<Result>(asked: AskedField, work: () => Promise<Result>): Promise<Result> {
    const began = performance.now()
    let [timedOut, lackedWorker] = [false, false]
    try {
      return await work()
    } catch (error) {
      timedOut = error instanceof TookTooLong
      lackedWorker = isWorkerAway(error)
      throw timedOut ? new TookTooLong(indexAdvice(asked.relation, asked.field)) : error
    } finally {
      const ms = Math.round(performance.now() - began)
      if (timedOut || (ms >= this.limits.slowMs && !lackedWorker)) this.report(asked, ms, timedOut)
    }
  }

  /** Both of the above, for a field that has its snapshot to itself. */
  timed<Result>(asked: AskedField, work: (query: Query) => Promise<Result>): (query: Query) => Promise<Result> {
    return (query) => this.watch(asked, () => work(this.limited(query)))
  }

  private report({ kind, relation, field }: AskedField, ms: number, timedOut: boolean): void {
    this.counters.slow.inc({ kind })
    if (timedOut) this.counters.timedOut.inc({ kind })
    const [shape, advice] = [shapeOf(field), indexAdvice(relation, field)]
    this.log.warn(
      { kind, ms, timedOut, shape },
      `a slow ${KIND_NAMES[kind]} ${timedOut ? 'was stopped after' : 'took'} ${ms} ms: ` +
        `${shape}${advice ? `; ${advice}` : ''}`,
    )
  }
}
