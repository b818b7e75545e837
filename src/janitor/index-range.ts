import { type Chain, taskOf } from '../indexer/chain.js'
import { HeadFollower } from '../indexer/head-follower.js'
import { HEAD } from '../indexer/head-syncer.js'
import { recordOmit, warnOfOtherOmit } from '../indexer/omissions.js'
import { Retrier } from '../indexer/retrier.js'
import { applyStartSettings } from '../indexer/start-position.js'
import { UsageError } from '../runtime/errors.js'
import { type Range, Ranges } from '../runtime/ranges.js'
import { sleep } from '../runtime/waiting.js'
import { isBeingIndexed } from '../store/catalog/chains.js'
import { auditBlocks, SLICE } from '../store/gaps/block-audit.js'
import { readCoverage } from '../store/gaps/coverage.js'
import { requestRewrite } from '../store/gaps/rewrites.js'
import { tryLease } from '../store/progress/leases.js'
import { readProgress, updateProgress, writeLocked } from '../store/progress/progress.js'
import { retryUnavailable } from './gaps/backfill.js'
import { blocksIn, slices } from './gaps/job-plan.js'
import { SnapshotReplacer } from './gaps/replace-snapshots.js'
import { maintain } from './partitions/housekeeping.js'
import { review } from './review/review.js'
import { Worker } from './worker.js'

export interface IndexRequest {
  /** By default the floor. */
  from?: number
  to: number
  rewrite: boolean
  onProgress(done: number, total: number): void
  /** Each report reads all that is stored for the whitelist. */
  progressEveryMs?: number
}

const POLL_MS = 100
const PROGRESS_EVERY_MS = 5000

/** Stores a range, and does whatever that reopens. It throws if the range cannot be had. */
export async function indexRange(
  chain: Chain,
  request: IndexRequest,
  signal: AbortSignal,
): Promise<'complete' | 'stopped'> {
  const { database, name, settings } = chain
  let range: Range | undefined
  await new Retrier(chain, 'finding where to start').until(async () => {
    const node = await chain.ship.status(signal)
    await ((await isBeingIndexed(database, name)) ? warnOfOtherOmit(chain) : recordOmit(chain))
    // Without INDEX_FROM_BLOCK, only an empty database takes its floor from here.
    if (settings.INDEX_FROM_BLOCK !== undefined || (await readProgress(database, name)).floor === null) {
      const fallback = request.from ?? node.irreversible.num
      if (settings.INDEX_FROM_BLOCK === undefined) checkOrder(fallback, request.to)
      await applyStartSettings(chain, node, fallback)
    }
    range = { first: Math.max(1, request.from ?? (await readProgress(database, name)).floor ?? 1), last: request.to }
    checkOrder(range.first, range.last)
  }, signal)
  if (!range) return 'stopped'

  const blocks = Ranges.span(range.first, range.last)
  const report = async (): Promise<void> =>
    request.onProgress(blocks.size - (await undone(chain, blocks)).size, blocks.size)
  const reporting = setInterval(() => report().catch(() => {}), request.progressEveryMs ?? PROGRESS_EVERY_MS)
  await storeRanges(chain, blocks, request.rewrite, signal).finally(() => clearInterval(reporting))
  if (signal.aborted) return 'stopped'
  await report()
  return 'complete'
}

function checkOrder(first: number, last: number): void {
  if (first > last)
    throw new UsageError(
      `the range would start at block ${first}, above --to ${last}: give a --from at or under ${last}`,
    )
}

/** Makes the blocks complete, whether or not other processes work on the chain. It throws if they cannot be had. */
export async function storeRanges(chain: Chain, blocks: Ranges, rewrite: boolean, signal: AbortSignal): Promise<void> {
  const { database, name, log } = chain
  const { retained_floor } = await readProgress(database, name)
  const pruned = blocks.within(1, retained_floor - 1)
  if (!pruned.isEmpty)
    throw new Error(`blocks ${pruned} lie under the retained floor, ${retained_floor}, and cannot be stored`)
  await new Retrier(chain, 'preparing the range').until(() => ask(chain, blocks, rewrite, signal), signal)

  const retrier = new Retrier(chain, 'indexing')
  const worker = new Worker(chain, 'alone')
  const snapshots = new SnapshotReplacer(chain)
  let followed = false
  await retrier.until(async () => {
    // Reversible blocks that are stored may be of a dropped branch, so the head is followed over them too.
    const toEnd = { first: blocks.first ?? 1, last: blocks.last ?? 0 }
    if (!followed)
      followed = await tryLease(
        database,
        taskOf(chain, HEAD),
        (lease) => new HeadFollower(chain, lease).follow(toEnd),
        signal,
      )
    let step = await worker.backfillOnce(signal, blocks)
    if (step === 'idle') step = await snapshots.replaceDue(signal)
    if (step === 'idle') {
      await review(chain, signal)
      step = await worker.backfillOnce(signal, blocks)
    }
    if (step === 'idle') {
      step = await worker.loadOnce(signal)
      for (let next = step; next === 'worked' && !signal.aborted; next = await worker.loadOnce(signal))
        retrier.succeeded()
    }
    if (step === 'worked') retrier.succeeded()
    const { tip, unavailable } = await readProgress(database, name)
    if (step === 'idle' && blocks.within(tip + 1).minus(unavailable).isEmpty) return 'done'
    if (step === 'idle') followed = false
    if (step !== 'worked') await sleep(POLL_MS, signal)
    return 'again'
  }, signal)
  if (signal.aborted) return

  const left = await undone(chain, blocks)
  if (!left.isEmpty) throw new Error(`no SHiP endpoint holds blocks ${left}`)
  await tryLease(database, taskOf(chain, 'maintain'), (lease) => maintain(chain, lease.signal), signal).catch((error) =>
    log.warn(`maintaining partitions: ${error.message}`),
  )
}

async function ask(chain: Chain, blocks: Ranges, rewrite: boolean, signal: AbortSignal): Promise<void> {
  const { database, name } = chain
  await writeLocked(database, name, async (transaction, { wanted, skipped }) => {
    await updateProgress(transaction, name, { wanted: wanted.plus(blocks), skipped: skipped.minus(blocks) })
    if (rewrite) await requestRewrite(transaction, name, '*', blocks)
  })
  const { stored } = await readProgress(database, name)
  for (const slice of slices(blocks.intersect(stored), SLICE)) await auditBlocks(database, name, blocksIn(slice))
  await retryUnavailable(chain, signal)
}

async function undone({ database, name }: Chain, blocks: Ranges): Promise<Ranges> {
  const { lacking, rewrites, progress } = await readCoverage(database, name)
  return Ranges.union([lacking, ...rewrites.values(), Ranges.span(progress.tip + 1)])
    .within(progress.retained_floor)
    .intersect(blocks)
}
