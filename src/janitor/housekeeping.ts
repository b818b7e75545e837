import { sql } from 'kysely'
import type { Chain } from '../indexer/chain.js'
import { auditNextSlice, raiseLowerBound } from '../store/block-audit.js'
import { Coverage } from '../store/coverage.js'
import { readSnapshot } from '../store/progress.js'
import { contractsToRelabel, relabel } from '../store/relabel.js'
import { dropPrunedPartitions, moveColdPartitions, raiseRetainedFloor } from '../store/retention.js'
import { learnMissingAbis, reviewAssumedAbis } from './assumed-abis.js'
import { tendState } from './state-plan.js'

export const readCoverage = ({ database, name }: Chain): Promise<Coverage> =>
  readSnapshot(database, (session) => Coverage.read(session, name))

/** Looks for blocks that have lost their row. */
export async function audit({ database, name, log }: Chain): Promise<void> {
  const lost = await auditNextSlice(database, name)
  if (!lost.isEmpty) log.warn(`blocks ${lost} are gone from the database, and will be stored again`)
}

/** Works out what the stored blocks imply: wrong ABIs, state to load, entries that are ready. Returns whether all are. */
export async function review(chain: Chain, signal: AbortSignal): Promise<boolean> {
  const { database, name } = chain
  // Read first: what is complete here has had its consequences drawn by the steps below.
  const coverage = await readCoverage(chain)
  if (coverage.progress.tip === 0) return false
  await raiseLowerBound(database, name)
  await learnMissingAbis(chain, coverage, signal)
  await reviewAssumedAbis(chain, signal)
  const unwhole = await tendState(chain, signal)
  for (const contract of (await readCoverage(chain)).rewrites.keys()) if (contract !== '*') unwhole.add(contract)
  return !signal.aborted && markReady(chain, coverage, unwhole)
}

async function markReady({ database, name, log }: Chain, coverage: Coverage, unwhole: Set<string>): Promise<boolean> {
  const { tip, node_irreversible, whitelist_version } = coverage.progress
  let allReady = true
  for (const ranges of coverage.entries) {
    const { appId, contract } = ranges.entry
    const complete =
      coverage.lackedBy(ranges).isEmpty && (contract === '*' ? unwhole.size === 0 : !unwhole.has(contract))
    // An entry becomes ready once the head is reached, and then stays so through a passing lag.
    const ready = sql`${complete} AND (history_ready OR ${tip >= node_irreversible})`
    const changed = await database.first(sql<{ history_ready: boolean }>`
      UPDATE public.whitelists SET history_ready = (${ready})
      WHERE (app_id, chain, contract) = (${appId}, ${name}, ${contract}) AND history_ready <> (${ready})
        AND EXISTS (SELECT FROM internal.progress WHERE chain = ${name} AND whitelist_version = ${whitelist_version} FOR SHARE)
      RETURNING history_ready`)
    if (changed?.history_ready) log.info(`the history and state of ${contract} are ready`)
    allReady &&= complete && tip >= node_irreversible
  }
  return allReady
}

export function retentionWindow({ settings, partitions }: Chain): number {
  return Math.ceil(settings.MAX_RETAINED_BLOCKS / partitions.size) * partitions.size
}

/** The work on what is stored that may take long: partitions, retention, tiering and labels. */
export async function maintain(chain: Chain, signal: AbortSignal): Promise<void> {
  const { database, name, settings, log, partitions } = chain
  const { tip } = (await readCoverage(chain)).progress
  if (tip === 0) return
  await partitions.ensure({ first: tip, last: tip + partitions.size })
  await raiseRetainedFloor(database, name, retentionWindow(chain))
  for (const { first, last } of await dropPrunedPartitions(database, name, signal))
    log.info(`pruned blocks ${first} to ${last}`)
  for (const contract of await contractsToRelabel(database, name)) await relabel(database, name, contract, signal)
  const { COLD_TABLESPACE: tablespace, COLD_AFTER_BLOCKS: afterBlocks, COLD_AFTER_DAYS: afterDays } = settings
  for (const { first, last } of tablespace
    ? await moveColdPartitions(database, name, { tablespace, afterBlocks, afterDays }, signal)
    : []) {
    log.info(`moved blocks ${first} to ${last} to the tablespace ${tablespace}`)
  }
}
