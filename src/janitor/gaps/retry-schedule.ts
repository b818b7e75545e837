import type { Chain } from '../../indexer/chain.js'

const INTERVALS = { usually: 60, afterAnOutage: 2 }

/** When to ask again for blocks that no SHiP endpoint gave. */
export class RetrySchedule {
  private triedAt = 0

  constructor(private readonly chain: Chain) {}

  /** It is due soon if an endpoint has failed since the last try began: that may be the archive that holds them. */
  get isDue(): boolean {
    const { ship, settings } = this.chain
    const hasMissedOne = ship.all.some(({ failedAt }) => failedAt >= this.triedAt)
    const intervals = hasMissedOne ? INTERVALS.afterAnOutage : INTERVALS.usually
    return Date.now() - this.triedAt >= intervals * settings.JANITOR_INTERVAL_MS
  }

  /** A try that throws does not count. */
  async try<Result>(attempt: () => Promise<Result>): Promise<Result> {
    const startedAt = Date.now()
    const result = await attempt()
    this.triedAt = startedAt
    return result
  }
}
