import type { Metrics } from '../../runtime/metrics.js'
import type { Settings } from '../../settings/settings.js'
import type { Prober } from './prober.js'

/**
 * Tells a process that a restart would help from one that waits for a node or for Postgres. It is wedged if it
 * follows the head and has blocks to store, yet for a long time has neither stored one nor failed to.
 */
export class Watchdog {
  private steps = 0
  private quietSince = performance.now()

  /** `name` is that of this process's connections. */
  constructor(
    private readonly name: string,
    private readonly prober: Prober,
    private readonly metrics: Metrics,
    private readonly settings: Settings,
  ) {}

  async whyWedged(): Promise<string | undefined> {
    const counters = await Promise.all([this.metrics.blocks.get(), this.metrics.errors.get()])
    const steps = counters.flatMap(({ values }) => values).reduce((sum, { value }) => sum + value, 0)
    if (steps === this.steps) {
      const quietMs = performance.now() - this.quietSince
      if (quietMs < this.settings.WEDGED_AFTER_MS) return undefined
      if (await this.hasWork()) return `blocks are waiting, and none was stored for ${Math.round(quietMs / 1000)} s`
    }
    this.steps = steps
    this.quietSince = performance.now()
    return undefined
  }

  private async hasWork(): Promise<boolean> {
    const { vitals, endpoints } = await this.prober.probe()
    if (vitals?.syncer !== this.name || !endpoints.ship.some(({ active }) => active)) return false
    return (this.settings.IRREVERSIBLE_ONLY ? vitals.node_irreversible : vitals.head_block) > (vitals.last_block ?? 0)
  }
}
