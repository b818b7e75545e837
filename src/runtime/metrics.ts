import { Counter, Histogram, Registry } from 'prom-client'

export type Metrics = ReturnType<typeof createMetrics>

const ERROR_SOURCES = ['ship', 'rpc', 'postgres', 'janitor', 'consumer']

/** A series that starts at zero lets increase() see its first step. */
export function labelledCounter<Label extends string>(
  registry: Registry,
  name: string,
  help: string,
  label: Label,
  values: readonly string[],
): Counter<Label> {
  const metric = new Counter({ name, help, labelNames: [label], registers: [registry] })
  for (const value of values) metric.labels(value).inc(0)
  return metric
}

/** What a process counts as it works. What the database knows is read from there when it is asked for. */
export function createMetrics() {
  const registry = new Registry()
  const registers = [registry]
  const counter = (name: string, help: string): Counter => new Counter({ name, help, registers })
  const histogram = (name: string, help: string, buckets: number[]): Histogram =>
    new Histogram({ name, help, buckets, registers })
  return {
    registry,
    blocks: counter('indexer_blocks_total', 'Blocks committed.'),
    actions: counter('indexer_actions_total', 'Actions committed.'),
    deltas: counter('indexer_deltas_total', 'Changes of table rows committed.'),
    decodeErrors: counter(
      'indexer_decode_errors_total',
      'Actions and rows stored as bytes, since they could not be decoded.',
    ),
    errors: labelledCounter(
      registry,
      'indexer_errors_total',
      'Failures that led to another try.',
      'source',
      ERROR_SOURCES,
    ),
    failovers: labelledCounter(registry, 'indexer_failovers_total', 'Moves from one endpoint to another.', 'service', [
      'ship',
      'rpc',
    ]),
    commitSeconds: histogram(
      'indexer_commit_seconds',
      'Time to write and commit a batch.',
      [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10],
    ),
    forks: counter('indexer_forks_total', 'Forks undone.'),
    forkDepth: histogram('indexer_fork_depth_blocks', 'Blocks dropped by a fork.', [1, 2, 4, 8, 12, 24, 64, 360]),
  }
}
