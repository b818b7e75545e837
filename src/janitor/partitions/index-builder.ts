import type { Chain } from '../../indexer/chain.js'
import { findLongBlocker } from '../../postgres/interruptible.js'
import { withAdvice } from '../../runtime/problems.js'
import { announce, INDEX_BUILT } from '../../store/changes/changes.js'
import {
  attachIndex,
  buildIndex,
  dropAbandonedBuilds,
  dropRedundantIndexes,
  listIndexBuilds,
} from '../../store/partitions/index-builds.js'
import { withPartition } from './partition-lease.js'

const WAITING = 'finishing an index'
const PASSES_OF_PATIENCE = 6

/**
 * Gives every partition the indexes that are declared, and then drops those that they replace. It serves all chains,
 * since one that is no longer indexed would hold up the others for good. Returns whether it changed anything.
 */
export async function buildDeclaredIndexes(chain: Chain, signal: AbortSignal): Promise<boolean> {
  const { database, log } = chain
  await dropAbandonedBuilds(database, signal)
  const builds = (await listIndexBuilds(database)).filter(({ isPruned }) => !isPruned)
  for (const [place, build] of builds.entries()) {
    if (signal.aborted) return false
    const work = async (signal: AbortSignal): Promise<void> => {
      if (!(await buildIndex(database, build, signal))) return
      const where = `blocks ${build.first} to ${build.last} of ${build.chain}`
      log.info(`built the index ${build.index} for ${where} (${place + 1} of ${builds.length})`)
    }
    await withPartition(chain, build, work, signal)
  }
  if (builds.length > 0) await attachIndexes(chain, signal)
  const dropped = await dropRedundantIndexes(database)
  for (const name of dropped) log.info(`dropped the index ${name}, which is no longer needed`)
  return builds.length + dropped.length > 0
}

/** Postgres marks an index valid when the last is attached, but not when the last partition to lack it is dropped. */
async function attachIndexes(chain: Chain, signal: AbortSignal): Promise<void> {
  const builds = await listIndexBuilds(chain.database)
  const pruning = new Set(builds.filter(({ isPruned }) => isPruned).map((build) => build.chain))
  for (const build of builds.toReversed()) {
    if (signal.aborted || pruning.has(build.chain)) continue
    await withPartition(chain, build, () => attachIndex(chain.database, build), signal)
  }
  await announce(chain.database, { relations: [INDEX_BUILT] })
}

/** A build must wait for every older transaction. To give up would throw hours away, so the wait is only shown. */
export async function reportHeldUpBuilds({ database, settings, problems }: Chain): Promise<void> {
  const pid = await findLongBlocker(database, settings.JANITOR_INTERVAL_MS * PASSES_OF_PATIENCE)
  if (pid === undefined) return problems.succeeded(WAITING)
  const reason = new Error(`it waits for an old transaction, that of the Postgres process ${pid}`)
  problems.waits(WAITING, withAdvice(reason, 'let that transaction end, or end it; pg_stat_activity shows what it is'))
}
