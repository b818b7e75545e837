import { Gauge, type Registry } from 'prom-client'
import type { Cluster } from './cluster.js'

/** The metrics that only a database on Citus has. */
export class ClusterGauges {
  private readonly workers: Record<'up' | 'shards' | 'bytes', Gauge<'worker'>>
  private readonly coordinatorBytes: Gauge

  constructor(registry: Registry) {
    const registers = [registry]
    const byWorker = (name: string, help: string): Gauge<'worker'> =>
      new Gauge({ name, help, labelNames: ['worker'], registers })
    this.workers = {
      up: byWorker('citus_worker_up', 'Whether the coordinator reaches a worker.'),
      shards: byWorker('citus_worker_shards', 'The shards of history that a worker holds.'),
      bytes: byWorker('citus_worker_bytes', 'The size of the database on a worker.'),
    }
    const help = 'The size of the database on the coordinator.'
    this.coordinatorBytes = new Gauge({ name: 'citus_coordinator_bytes', help, registers })
  }

  /** While the cluster cannot be asked, nothing is said of its workers. */
  set(cluster: Cluster | undefined): void {
    const { up, shards, bytes } = this.workers
    for (const gauge of [up, shards, bytes]) gauge.reset()
    if (cluster?.coordinator.bytes) this.coordinatorBytes.set(cluster.coordinator.bytes)
    for (const worker of cluster?.workers ?? []) {
      up.labels(worker.name).set(Number(worker.up))
      shards.labels(worker.name).set(worker.shards)
      if (worker.bytes !== null) bytes.labels(worker.name).set(worker.bytes)
    }
  }
}
