import type pg from 'pg'
import { type Counter, Gauge, Histogram, type Registry } from 'prom-client'
import { type QueryCounters, READ_KINDS } from '../../graphql/slow/query-timer.js'
import { labelledCounter } from '../../runtime/metrics.js'
import { ClusterGauges } from './cluster-gauges.js'
import { blocksIn, type Diagnosis } from './prober.js'

/** The metrics that a server adds to the indexer's counters. */
export class Gauges {
  readonly subscriptions: Gauge
  readonly queries: QueryCounters
  readonly requestSeconds: Histogram<'route'>
  private readonly gauges: Record<
    'up' | 'lag' | 'head' | 'last' | 'gaps' | 'backup' | 'pool' | 'memory' | 'problems' | 'consumerLag',
    Gauge
  >
  private cluster: ClusterGauges | undefined

  constructor(
    private readonly registry: Registry,
    private readonly pools: Record<string, pg.Pool | undefined>,
  ) {
    const registers = [registry]
    const gauge = (name: string, help: string, ...labelNames: string[]): Gauge =>
      new Gauge({ name, help, labelNames, registers })
    this.subscriptions = gauge('graphql_subscriptions', 'Open subscriptions.')
    const byKind = (name: string, help: string): Counter<'kind'> =>
      labelledCounter(registry, name, help, 'kind', READ_KINDS)
    this.queries = {
      slow: byKind('graphql_slow_queries_total', 'Root fields that took SLOW_QUERY_MS or longer, or timed out.'),
      timedOut: byKind('graphql_timeouts_total', 'Root fields that were stopped at STATEMENT_TIMEOUT_MS.'),
    }
    this.requestSeconds = new Histogram({
      name: 'http_request_seconds',
      help: 'Time to answer a request.',
      labelNames: ['route'],
      registers,
    })
    this.gauges = {
      up: gauge('postgres_up', 'Whether Postgres answers.'),
      lag: gauge('indexer_lag_blocks', "How far the stored tip is under the node's head."),
      head: gauge('indexer_head_block', "The node's head."),
      last: gauge('indexer_last_block', 'The stored tip.'),
      gaps: gauge('indexer_gap_blocks', 'Blocks that are not stored.', 'reason'),
      backup: gauge('indexer_on_backup', 'Whether a backup endpoint is in use.', 'service'),
      pool: gauge(
        'postgres_pool_connections',
        'Connections of a pool, and callers that wait for one.',
        'pool',
        'state',
      ),
      problems: gauge('indexer_problems', 'Tasks that keep failing, in any process of the chain.', 'level'),
      consumerLag: gauge(
        'indexer_consumer_lag_blocks',
        'How far a consumer is under the stored tip.',
        'consumer',
        'running',
      ),
      memory: gauge('process_resident_memory_bytes', 'Memory in use.'),
    }
  }

  get contentType(): string {
    return this.registry.contentType
  }

  /** The text of /metrics. While Postgres is away, the chain's figures keep their last values. */
  scrape({ vitals, error, endpoints, problems, consumers, cluster }: Diagnosis): Promise<string> {
    const { up, lag, head, last, gaps, backup, pool, memory, consumerLag } = this.gauges
    up.set(error ? 0 : 1)
    memory.set(process.memoryUsage.rss())
    for (const [name, one] of Object.entries(this.pools)) {
      const states = one ? { busy: one.totalCount - one.idleCount, idle: one.idleCount, waiting: one.waitingCount } : {}
      for (const [state, count] of Object.entries(states)) pool.labels(name, state).set(count)
    }
    for (const level of ['Warning', 'Error'])
      this.gauges.problems.labels(level.toLowerCase()).set(problems.filter(({ severity }) => severity === level).length)
    if (vitals) {
      consumerLag.reset()
      for (const { name, running, lag_blocks } of consumers) consumerLag.labels(name, `${running}`).set(lag_blocks)
      lag.set(vitals.lag_blocks)
      head.set(vitals.head_block)
      last.set(vitals.last_block ?? 0)
      for (const reason of ['missing', 'unavailable', 'skipped'])
        gaps.labels(reason).set(blocksIn(vitals.gaps.filter((gap) => gap.reason === reason)))
      for (const service of ['ship', 'rpc'] as const)
        backup.labels(service).set(Number(endpoints[service].slice(1).some(({ active }) => active)))
    }
    if (cluster) this.cluster ??= new ClusterGauges(this.registry)
    this.cluster?.set(cluster)
    return this.registry.metrics()
  }
}
