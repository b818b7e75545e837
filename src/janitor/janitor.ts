import type { Chain } from '../indexer/chain.js'
import { Retrier } from '../indexer/retrier.js'
import { Bell } from '../runtime/waiting.js'
import { type Change, MILESTONE } from '../store/changes.js'
import { tryLease } from '../store/leases.js'
import { retryUnavailable } from './backfill.js'
import { audit, maintain, readCoverage, retentionWindow, review } from './housekeeping.js'
import { tendTypedIndexes } from './typed-indexes.js'
import { type Step, Worker } from './worker.js'

const SOON_MS = 1000
const PASSES_BETWEEN_RETRIES = 60
const STIRRING = [MILESTONE, 'whitelists', 'mappings', 'abis']

/** A change by hand names no chain. */
const stirs = (change: Change | 'everything'): boolean =>
  change === 'everything' ||
  (change.relations ?? []).some((name) => STIRRING.includes(name) || (name === 'blocks' && !change.chain))

/** Finds what is missing or out of date and mends it, until the signal aborts. Any number of processes may do so. */
export async function runJanitor(chain: Chain, outer: AbortSignal): Promise<void> {
  const { database, name, settings, log } = chain
  const window = retentionWindow(chain)
  if (window > 0)
    log.info(
      `MAX_RETAINED_BLOCKS=${settings.MAX_RETAINED_BLOCKS} is rounded up to whole partitions: ${window} blocks are kept`,
    )
  const stop = new AbortController()
  const signal = AbortSignal.any([outer, stop.signal])
  const interval = settings.JANITOR_INTERVAL_MS
  const bells: Bell[] = []
  const ringAll = (except?: Bell): void => {
    for (const bell of bells) if (bell !== except) bell.ring()
  }

  /** Repeats a step, which says how long to wait for the next unless something happens. */
  const loop = (doing: string, step: (own: Bell) => Promise<number>): Promise<void> => {
    const [bell, retrier] = [new Bell(), new Retrier(chain, doing)]
    bells.push(bell)
    return retrier
      .until(async () => {
        const waitMs = await step(bell)
        retrier.succeeded()
        if (waitMs > 0) await bell.wait(waitMs, signal)
        return 'again'
      }, signal)
      .finally(() => stop.abort())
  }
  const exclusively = (task: string, work: (signal: AbortSignal) => Promise<void>): Promise<boolean> =>
    tryLease(
      database,
      { chain: name, task, timeoutMs: settings.LEASE_TIMEOUT_MS },
      (lease) => work(lease.signal),
      signal,
    )
  const workers: Bell[] = []
  const work = (doing: string, step: () => Promise<Step>): Promise<void> =>
    loop(doing, async (own) => {
      if (!workers.includes(own)) workers.push(own)
      const outcome = await step()
      if (outcome === 'worked') ringAll(own)
      return { worked: 0, busy: Math.min(interval, SOON_MS / 4), idle: interval }[outcome]
    })

  let [auditedAt, retriedAt] = [0, 0]
  const pass = async (): Promise<number> => {
    let allReady = true
    await exclusively('review', async (signal) => {
      if (Date.now() - auditedAt >= interval) {
        await audit(chain)
        auditedAt = Date.now()
      }
      if (Date.now() - retriedAt >= interval * PASSES_BETWEEN_RETRIES) {
        await retryUnavailable(chain, await readCoverage(chain), signal)
        retriedAt = Date.now()
      }
      allReady = await review(chain, signal)
    }).finally(() => {
      for (const bell of workers) bell.ring()
    })
    return allReady ? interval : Math.min(interval, SOON_MS)
  }

  const unsubscribe = chain.changes.subscribe((change) => stirs(change) && ringAll())
  const warned = new Set<string>()
  const loader = new Worker(chain, 'beside the head')
  const outcomes = await Promise.allSettled([
    loop('looking for gaps', pass),
    loop('maintaining partitions', () =>
      exclusively('maintain', (signal) => maintain(chain, signal)).then(() => interval),
    ),
    loop('building indexes', () =>
      exclusively('indexes', (signal) => tendTypedIndexes(chain, warned, signal)).then(() => interval),
    ),
    work('loading state', () => loader.loadOnce(signal)),
    ...Array.from({ length: settings.BACKFILL_WORKERS }, () => {
      const worker = new Worker(chain, 'beside the head')
      return work('filling gaps', () => worker.backfillOnce(signal))
    }),
  ])
  unsubscribe()
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
}
