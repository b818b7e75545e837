import { type Chain, taskOf } from '../indexer/chain.js'
import { HEAD } from '../indexer/head-syncer.js'
import { recordOmit, warnOfOtherOmit } from '../indexer/omissions.js'
import { Retrier } from '../indexer/retrier.js'
import { isOutOfRoom } from '../postgres/interruptible.js'
import { Wakeup } from '../runtime/waiting.js'
import { installAppTriggers } from '../store/app/triggers.js'
import { type Change, WAKE_JANITOR } from '../store/changes/changes.js'
import { heldTasks, isUnderWay, tryLease } from '../store/progress/leases.js'
import { retryUnavailable } from './gaps/backfill.js'
import { SnapshotReplacer } from './gaps/replace-snapshots.js'
import { RetrySchedule } from './gaps/retry-schedule.js'
import { syncDataIndexes } from './partitions/data-indexes.js'
import { audit, maintain, retentionWindow } from './partitions/housekeeping.js'
import { buildDeclaredIndexes, reportHeldUpBuilds } from './partitions/index-builder.js'
import { Sealer } from './partitions/sealer.js'
import { review } from './review/review.js'
import { syncTypedIndexes } from './state/typed-indexes.js'
import { type Step, Worker } from './worker.js'

interface LoopResult {
  /** False if another process had the task, which does not show that it works. */
  ran: boolean
  waitMs: number
}

const SOON_MS = 1000
const PASSES_AFTER_A_FULL_DISK = 60
const RELATIONS_WITH_WORK = [WAKE_JANITOR, 'whitelists', 'mappings', 'abis']

/** A change by hand names no chain. */
const mayBringWork = (change: Change | 'everything'): boolean =>
  change === 'everything' ||
  (change.relations ?? []).some((name) => RELATIONS_WITH_WORK.includes(name) || (name === 'blocks' && !change.chain))

/** The process that follows the head has the last word. */
async function applyOmit(chain: Chain): Promise<void> {
  const { database, name } = chain
  const isOverruled = (await heldTasks(database, name)).has(HEAD) && !isUnderWay(database.name, HEAD)
  await (isOverruled ? warnOfOtherOmit(chain) : recordOmit(chain))
}

/** A step that has run out of room would fill the disk again at every try. So for a while it repeats its error. */
function sparingTheDisk(interval: number, step: () => Promise<LoopResult>): () => Promise<LoopResult> {
  let resting: { error: unknown; until: number } | undefined
  return async () => {
    if (resting && Date.now() < resting.until) throw resting.error
    return step().catch((error) => {
      if (isOutOfRoom(error)) resting = { error, until: Date.now() + interval * PASSES_AFTER_A_FULL_DISK }
      throw error
    })
  }
}

/** Finds what is missing or out of date and mends it, until the signal aborts. Any number of processes may do so. */
export async function runJanitor(chain: Chain, outer: AbortSignal): Promise<void> {
  const { database, settings, log } = chain
  const window = retentionWindow(chain)
  if (window > 0)
    log.info(
      `MAX_RETAINED_BLOCKS=${settings.MAX_RETAINED_BLOCKS} is rounded up to whole partitions: ` +
        `${window} blocks are kept`,
    )
  if (settings.OMIT) await new Retrier(chain, 'applying OMIT').until(() => applyOmit(chain), outer)
  const stop = new AbortController()
  const signal = AbortSignal.any([outer, stop.signal])
  const interval = settings.JANITOR_INTERVAL_MS
  const [reviewer, maintainer, builder, loader, replacer] = [
    new Wakeup(),
    new Wakeup(),
    new Wakeup(),
    new Wakeup(),
    new Wakeup(),
  ]
  const [dataIndexer, partitionBuilder, sealing] = [new Wakeup(), new Wakeup(), new Wakeup()]
  const fillers = Array.from({ length: settings.BACKFILL_WORKERS }, () => new Wakeup())
  const wake = (...wakeups: Wakeup[]): void => {
    for (const wakeup of wakeups) wakeup.notify()
  }

  /** Repeats a step, which says how long to wait for the next unless it is woken. */
  const loop = (doing: string, wakeup: Wakeup, step: () => Promise<LoopResult>): Promise<void> => {
    const retrier = new Retrier(chain, doing, 'Warning')
    return retrier
      .until(async () => {
        const { ran, waitMs } = await step()
        if (ran) retrier.succeeded()
        if (waitMs > 0) await wakeup.wait(waitMs, signal)
        return 'again'
      }, signal)
      .finally(() => stop.abort())
  }
  const exclusively = (task: string, work: (signal: AbortSignal) => Promise<void>): Promise<boolean> =>
    tryLease(database, taskOf(chain, task), (lease) => work(lease.signal), signal)
  const regularly = (task: string, work: (signal: AbortSignal) => Promise<void>) => async (): Promise<LoopResult> => ({
    ran: await exclusively(task, work),
    waitMs: interval,
  })
  const always = (work: () => Promise<void>) => async (): Promise<LoopResult> => {
    await work()
    return { ran: true, waitMs: interval }
  }
  const resultOf = (step: Step, idleMs = interval): LoopResult => {
    if (step === 'worked') wake(reviewer)
    return { ran: true, waitMs: { worked: 0, busy: Math.min(interval, SOON_MS / 4), idle: idleMs }[step] }
  }
  const work = (doing: string, wakeup: Wakeup, step: (worker: Worker) => Promise<Step>): Promise<void> => {
    const worker = new Worker(chain, 'beside the head')
    return loop(doing, wakeup, async () =>
      resultOf(await step(worker), worker.hasProblems ? Math.min(interval, SOON_MS) : interval),
    )
  }

  const unavailable = new RetrySchedule(chain)
  let auditedAt = 0
  const pass = async (): Promise<LoopResult> => {
    let allReady = false
    const ran = await exclusively('review', async (signal) => {
      if (Date.now() - auditedAt >= interval) {
        await audit(chain)
        auditedAt = Date.now()
      }
      if (unavailable.isDue) await unavailable.try(() => retryUnavailable(chain, signal))
      allReady = await review(chain, signal)
    }).finally(() => wake(loader, replacer, ...fillers))
    return { ran, waitMs: allReady ? interval : Math.min(interval, SOON_MS) }
  }

  const unsubscribe = chain.changes.subscribe(
    (change) => mayBringWork(change) && wake(reviewer, maintainer, builder, dataIndexer, loader, replacer, ...fillers),
  )
  const warned = new Set<string>()
  const snapshots = new SnapshotReplacer(chain)
  const sealer = new Sealer(chain)
  const outcomes = await Promise.allSettled([
    loop('looking for gaps', reviewer, pass),
    loop(
      'maintaining partitions',
      maintainer,
      regularly('maintain', (signal) => maintain(chain, signal)),
    ),
    loop(
      'building indexes',
      builder,
      regularly('indexes', (signal) => syncTypedIndexes(chain, warned, signal).then(() => wake(partitionBuilder))),
    ),
    loop(
      'building the indexes of partitions',
      partitionBuilder,
      sparingTheDisk(
        interval,
        always(async () => {
          if (await buildDeclaredIndexes(chain, signal)) wake(sealing)
        }),
      ),
    ),
    loop(
      'sealing partitions',
      sealing,
      sparingTheDisk(interval, async () => ({ ran: true, waitMs: (await sealer.sealOnce(signal)) ? 0 : interval })),
    ),
    loop(
      'watching index builds',
      new Wakeup(),
      always(() => reportHeldUpBuilds(chain)),
    ),
    loop(
      'dropping or building the indexes on data',
      dataIndexer,
      always(() => syncDataIndexes(chain, signal)),
    ),
    loop(
      'putting triggers on the tables of app',
      new Wakeup(),
      always(() => installAppTriggers(database)),
    ),
    loop('replacing blocks that hold a whole state', replacer, () => snapshots.replaceDue(signal).then(resultOf)),
    work('loading state', loader, (worker) => worker.loadOnce(signal)),
    ...fillers.map((wakeup) => work('filling gaps', wakeup, (worker) => worker.backfillOnce(signal))),
  ])
  unsubscribe()
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
}
