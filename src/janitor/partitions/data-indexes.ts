import { type Chain, taskOf } from '../../indexer/chain.js'
import { dropSurplusIndexes } from '../../indexer/omissions.js'
import { areLacking, areSurplus, readDataIndexes, restoreDataIndexes } from '../../store/omissions/data-indexes.js'
import { type Lease, tryLease } from '../../store/progress/leases.js'

/** Drops the GIN indexes on data or brings them back, as the chains' OMIT asks. */
export async function syncDataIndexes(chain: Chain, signal: AbortSignal): Promise<void> {
  const { database, log } = chain
  const indexes = await readDataIndexes(database)
  if (areSurplus(indexes)) await dropSurplusIndexes(chain)
  if (!areLacking(indexes)) return
  const restore = async (lease: Lease): Promise<void> => {
    const now = await readDataIndexes(database)
    if (!areLacking(now)) return
    log.info('data-index is not omitted any more, so the GIN indexes on data are built again')
    await restoreDataIndexes(database, now, lease.signal)
  }
  // The janitors of all chains share this task.
  await tryLease(database, { ...taskOf(chain, 'data indexes'), chain: '*' }, restore, signal)
}
