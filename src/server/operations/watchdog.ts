import { HEAD } from '../../indexer/head-syncer.js'
import type { Metrics } from '../../runtime/metrics.js'
import type { Settings } from '../../settings/settings.js'
import { isUnderWay } from '../../store/progress/leases.js'
import { newestUnstored } from './findings.js'
import type { Prober } from './prober.js'

/**
 * Tells a process that a restart would help from one that waits for a node, Postgres or a worker. It is wedged
 * if it follows the head and has blocks to store, yet for a long time has neither stored one nor failed to. Whether
 * it follows the head is not read from its lease, since a process that hangs does not renew that.
 */
export class Watchdog {
  private steps = 0
  private quietSince = performance.now()
  private lapsedSince: number | undefined

  /** `name` is that of this process's connections. */
  constructor(
    private readonly name: string,
    private readonly prober: Prober,
    private readonly metrics: Metrics,
    private readonly settings: Settings,
  ) {}

  async whyWedged(): Promise<string | undefined> {
    const counters = await Promise.all([this.metrics.blocks.get(), this.metrics.errors.get()])
    // A consumer that fails again and again is no sign of life from the indexer.
    const steps = counters
      .flatMap(({ values }) => values)
      .reduce((sum, { labels, value }) => (labels.source === 'consumer' ? sum : sum + value), 0)
    if (steps !== this.steps || !isUnderWay(this.name, HEAD)) {
      this.steps = steps
      return this.startOver()
    }
    const quietMs = performance.now() - this.quietSince
    if (quietMs < this.settings.WEDGED_AFTER_MS) return undefined
    const { vitals, endpoints } = await this.prober.probe()
    // A probe that fails says nothing of the indexer, so the count goes on.
    if (!vitals) return undefined
    if (await this.prober.workers.isAnyAway()) return this.startOver()
    const hasBlocks = newestUnstored(vitals, this.settings.IRREVERSIBLE_ONLY) !== undefined
    const waiting = `blocks are waiting, and none was stored for ${Math.round(quietMs / 1000)} s`
    if (vitals.syncer === this.name)
      return hasBlocks && endpoints.ship.some(({ active }) => active) ? waiting : this.startOver()

    // Without RPC, only the indexer itself would know of new blocks.
    this.lapsedSince ??= performance.now()
    if (hasBlocks) return `${waiting}; its lease has run out`
    const isLasting = performance.now() - this.lapsedSince >= this.settings.WEDGED_AFTER_MS
    return isLasting ? 'its lease has run out, and it neither renews it nor gives the head up' : undefined
  }

  private startOver(): undefined {
    this.quietSince = performance.now()
    this.lapsedSince = undefined
  }
}
