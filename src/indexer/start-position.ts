import type { StatusResult } from '../antelope/ship/protocol.js'
import { Ranges } from '../runtime/ranges.js'
import { readWhitelist } from '../store/catalog/whitelist.js'
import { requestRewrite } from '../store/gaps/rewrites.js'
import { readProgress, updateProgress, writeLocked } from '../store/progress/progress.js'
import type { Chain } from './chain.js'
import { moveFloor } from './floor.js'
import { Retrier } from './retrier.js'

/** Stores what INDEX_FROM_BLOCK and REPROCESS_FROM_ENV ask for. An empty database starts at `fallback` by default. */
export async function applyStartSettings(
  chain: Chain,
  node: StatusResult,
  fallback = node.irreversible.num,
): Promise<void> {
  const { database, name, settings, log } = chain
  const setting = settings.INDEX_FROM_BLOCK
  await writeLocked(database, name, async (transaction, progress) => {
    // A node that lags says nothing of where the head is.
    const head = Math.max(node.head.num, progress.tip)
    const asked = setting === undefined || setting === progress.tip + 1 ? setting : Math.min(setting, head)
    if (asked !== setting) log.warn(`INDEX_FROM_BLOCK=${setting} is above the head, so it is taken as ${asked}`)
    const moved = moveFloor(progress, { asked, fallback })
    await updateProgress(transaction, name, {
      ...moved,
      node_head: node.head.num,
      node_irreversible: node.irreversible.num,
    })
    const skipped = moved.skipped.minus(progress.skipped)
    if (!skipped.isEmpty)
      log.warn(`INDEX_FROM_BLOCK is above the stored blocks: ${skipped} are skipped until it is lowered`)

    const floor = moved.floor ?? 1
    const { entries } = await readWhitelist(transaction, name)
    if (floor > 1 && !chain.rpc && entries.some(({ tables }) => tables.length > 0))
      log.warn(`RPC_URL is not set, so rows last changed before block ${floor} cannot be loaded`)
    for (const { contract, startBlock } of moved.floor_is_set ? entries : []) {
      if (startBlock > 0 && startBlock < floor)
        log.warn(`${contract} has start_block ${startBlock}, but INDEX_FROM_BLOCK wins: it starts at ${floor}`)
    }
    if (settings.REPROCESS_FROM_ENV && progress.reprocessed_from !== floor) {
      await requestRewrite(transaction, name, '*', Ranges.span(floor))
      await updateProgress(transaction, name, { reprocessed_from: floor })
      if (progress.tip >= floor) log.info(`REPROCESS_FROM_ENV: blocks ${floor} to ${progress.tip} will be stored again`)
    }
  })
}

/**
 * For a janitor with no indexer in its process: it takes a lower INDEX_FROM_BLOCK, which only asks for more history.
 */
export function lowerFloor(chain: Chain, signal: AbortSignal): Promise<void> {
  const { database, name, settings, ship } = chain
  return new Retrier(chain, 'finding where to start').until(async () => {
    const { floor } = await readProgress(database, name)
    if (floor && Math.max(1, settings.INDEX_FROM_BLOCK ?? floor) < floor)
      await applyStartSettings(chain, await ship.status(signal))
  }, signal)
}
