import type { Chain } from '../../indexer/chain.js'
import { auditNextSlice } from '../../store/gaps/block-audit.js'
import { listOlderNames } from '../../store/history/stored-names.js'
import { dropPrunedPartitions, raiseRetainedFloor } from '../../store/partitions/retention.js'
import { recordPartitionSizes } from '../../store/partitions/sizes.js'
import { moveColdPartitions } from '../../store/partitions/tiering.js'
import { readProgress } from '../../store/progress/progress.js'
import { listOlderDeletes } from '../../store/state/deleted-rows.js'
import { contractsToRelabel, relabel } from '../../store/state/relabel.js'

const LISTING_MS_A_PASS = 3000

/** Looks for blocks that have lost their row. */
export async function audit({ database, name, log }: Chain): Promise<void> {
  const lost = await auditNextSlice(database, name)
  if (!lost.isEmpty) log.warn(`blocks ${lost} are gone from the database, and will be stored again`)
}

export function retentionWindow({ settings, partitions }: Chain): number {
  return Math.ceil(settings.MAX_RETAINED_BLOCKS / partitions.size) * partitions.size
}

/** The work on what is stored that may take long: partitions, retention, labels, tiering and sizes. */
export async function maintain(chain: Chain, signal: AbortSignal): Promise<void> {
  const { database, name, log, partitions } = chain
  const { tip, deletes_unlisted_to } = await readProgress(database, name)
  if (tip === 0) return
  await partitions.ensure({ first: tip, last: tip + partitions.size })
  await raiseRetainedFloor(database, name, retentionWindow(chain))
  for (const { first, last } of await dropPrunedPartitions(database, name, signal))
    log.info(`pruned blocks ${first} to ${last}`)
  for (const contract of await contractsToRelabel(database, name)) await relabel(database, name, contract, signal)
  await listOlderNames(database, name, signal)
  if (deletes_unlisted_to > 0) await listDeletesForAWhile(chain, signal)
  await moveCold(chain, signal).finally(() => recordPartitionSizes(database, name, signal))
}

async function moveCold({ database, name, settings, log }: Chain, signal: AbortSignal): Promise<void> {
  const { COLD_TABLESPACE: tablespace, COLD_AFTER_BLOCKS: afterBlocks, COLD_AFTER_DAYS: afterDays } = settings
  if (!tablespace) return
  const moved = await moveColdPartitions(database, name, { tablespace, afterBlocks, afterDays }, signal)
  for (const { first, last } of moved) log.info(`moved blocks ${first} to ${last} to the tablespace ${tablespace}`)
}

/** After an upgrade. Until it is done, a backfill has to search the partitions for the rows that were deleted. */
async function listDeletesForAWhile({ database, name, log }: Chain, signal: AbortSignal): Promise<void> {
  const endsAt = performance.now() + LISTING_MS_A_PASS
  let left: number
  do left = await listOlderDeletes(database, name)
  while (left > 0 && performance.now() < endsAt && !signal.aborted)
  log.info(left > 0 ? `listing deleted rows: the blocks up to ${left} are left` : 'all deleted rows are listed')
}
