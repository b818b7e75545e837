import type { Chain } from '../../indexer/chain.js'
import { type Range, Ranges } from '../../runtime/ranges.js'
import { readCoverage } from '../../store/gaps/coverage.js'
import { foldDeltas, listFoldable, shrinkIfFolded, waitsForConsumer } from '../../store/omissions/folding.js'
import { listIndexBuilds, listRedundantIndexes } from '../../store/partitions/index-builds.js'
import { listUnsealed, reviewNextSealed, seal, unsealDeltas } from '../../store/partitions/sealing.js'
import { analyzeGrownTables } from '../../store/partitions/statistics.js'
import { contractsToRelabel } from '../../store/state/relabel.js'
import { withPartition } from './partition-lease.js'

/** Storing blocks comes first. But a backfill can take weeks, and the disk is needed before then. */
const PASSES_OF_GIVING_WAY = 60
const PASSES_BETWEEN_ANALYSES = 60

/** Seals a chain's partitions once they are final and complete, and keeps the statistics of whole tables fresh. */
export class Sealer {
  /** The sealed partitions are looked at in rotation, one in each pass. */
  private reviewed = 0
  private behindSince: number | undefined
  private analyzedAt = 0

  constructor(private readonly chain: Chain) {}

  /** Seals one partition, and returns whether there was one. */
  async sealOnce(signal: AbortSignal): Promise<boolean> {
    const { database, name, settings } = this.chain
    const due = await this.listDue()
    for (const [place, partition] of due.entries()) {
      const work = (signal: AbortSignal): Promise<void> => this.seal(partition, due.length - place - 1, signal)
      if (await withPartition(this.chain, { chain: name, ...partition }, work, signal)) return true
    }
    this.reviewed = (await reviewNextSealed(database, name, this.reviewed)) ?? 0
    if (this.reviewed > 0) await shrinkIfFolded(database, name, this.reviewed, signal)
    if (Date.now() - this.analyzedAt >= settings.JANITOR_INTERVAL_MS * PASSES_BETWEEN_ANALYSES) {
      // No partition starts at block 0, so this lease stands for the whole tables.
      await withPartition(this.chain, { chain: '*', first: 0 }, (held) => analyzeGrownTables(database, held), signal)
      this.analyzedAt = Date.now()
    }
    return false
  }

  private async seal(partition: Range, left: number, signal: AbortSignal): Promise<void> {
    const { database, name, log } = this.chain
    await this.fold(partition, signal)
    // Another janitor may have been quicker.
    if (!(await listUnsealed(database, name)).some(({ first }) => first === partition.first)) return
    const saved = await seal(database, name, partition, signal)
    if (saved === undefined) return
    this.analyzedAt = 0
    const megabytes = (Math.max(saved, 0) / 2 ** 20).toFixed(1)
    log.info(`sealed blocks ${partition.first} to ${partition.last}, which saved ${megabytes} MB; ${left} more are due`)
  }

  /** With OMIT=old-deltas. The sealing that follows gives the space back. */
  private async fold(partition: Range, signal: AbortSignal): Promise<void> {
    const { database, name, log } = this.chain
    const blocks = `blocks ${partition.first} to ${partition.last}`
    if (await waitsForConsumer(database, name, partition))
      log.warn(`OMIT: ${blocks} keep their deltas until every consumer that \`shipgraph status\` lists has read them`)
    if (!(await listFoldable(database, name)).some(({ first }) => first === partition.first)) return
    await unsealDeltas(database, name, partition)
    const count = await foldDeltas(database, name, partition, signal)
    if (count > 0) log.info(`OMIT: folded ${count} deltas of ${blocks}`)
  }

  /** Oldest first. One that is sealed is due again if it has deltas to fold. */
  private async listDue(): Promise<Range[]> {
    const { database, name, settings } = this.chain
    const open = [...(await listUnsealed(database, name)), ...(await listFoldable(database, name))]
    const unsealed = [...new Map(open.map((one) => [one.first, one])).values()].sort((a, b) => a.first - b.first)
    if (unsealed.length === 0) return []
    const { lacking, rewrites, progress, kept } = await readCoverage(database, name)
    const undone = Ranges.union([lacking, ...rewrites.values()]).intersect(kept)
    const isBehind = !undone.minus(progress.unavailable).isEmpty
    this.behindSince = isBehind ? (this.behindSince ?? Date.now()) : undefined
    if (this.behindSince && Date.now() - this.behindSince < settings.JANITOR_INTERVAL_MS * PASSES_OF_GIVING_WAY)
      return []
    if ((await contractsToRelabel(database, name)).length + (await listRedundantIndexes(database)).length > 0) return []
    const building = new Set((await listIndexBuilds(database)).filter((b) => b.chain === name).map((b) => b.first))
    return unsealed.filter(({ first, last }) => undone.within(first, last).isEmpty && !building.has(first))
  }
}
