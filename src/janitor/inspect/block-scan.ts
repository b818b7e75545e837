import type { Chain } from '../../indexer/chain.js'
import { getBlockId } from '../../node/rpc/chain-api.js'
import { type Range, Ranges } from '../../runtime/ranges.js'
import type { Session } from '../../store/database.js'
import { findLost } from '../../store/gaps/block-audit.js'
import { type StoredBlock, storedBlocks } from '../../store/history/block-rows.js'
import { readProgress } from '../../store/progress/progress.js'
import { describeSnapshot, listSnapshots, type Snapshot } from '../../store/state/snapshots.js'
import { recordUnnoticedSnapshots } from '../../store/state/unnoticed-snapshots.js'
import { blocksIn, slices } from '../gaps/job-plan.js'
import { isHeldInFull } from '../gaps/replace-snapshots.js'

export interface ForkedRange extends Range {
  /** As stored. */
  ids: string[]
}

export interface ScanOptions {
  first?: number
  last?: number
  /** How many blocks one statement reads. */
  batch: number
}

/** The range asked for, by default all that is stored, less what is pruned or not yet reached. */
export async function scanRange(session: Session, chain: string, { first, last }: ScanOptions): Promise<Range> {
  const { stored, retained_floor, tip, floor } = await readProgress(session, chain)
  return {
    first: Math.max(first ?? Math.min(stored.first ?? 1, floor ?? 1), retained_floor),
    last: Math.min(last ?? tip, tip),
  }
}

/** The blocks of the range that have no row, found by counting. */
export async function findMissing(session: Session, chain: string, range: Range, batch: number): Promise<Ranges> {
  const progress = await readProgress(session, chain)
  const missing = [blocksIn(range).minus(progress.stored)]
  for (const slice of slices(blocksIn(range), batch))
    missing.push(await findLost(session, chain, progress, blocksIn(slice)))
  return Ranges.union(missing)
}

/** The range's blocks that hold a node's whole state, by whether an endpoint can give the true block now. */
export async function findSnapshots(
  chain: Chain,
  { first, last }: Range,
  signal: AbortSignal,
): Promise<{ replaceable: Snapshot[]; notes: string[] }> {
  const { database, name } = chain
  if (!(await readProgress(database, name)).snapshots_known) await recordUnnoticedSnapshots(database, name)
  const progress = await readProgress(database, name)
  const [replaceable, notes]: [Snapshot[], string[]] = [[], []]
  for (const snapshot of listSnapshots(progress)) {
    const block = snapshot.block_num
    if (block < first || block > last) continue
    if (block <= progress.irreversible && (await isHeldInFull(chain, block, signal))) replaceable.push(snapshot)
    else notes.push(`${describeSnapshot(snapshot)}; it is replaced once it is final and a SHiP endpoint has it in full`)
  }
  return { replaceable, notes }
}

/**
 * The stored blocks that are not the node's. An id proves all the blocks linked under it, so the node
 * is asked only where a link breaks, at the end of each batch, and for the blocks in `alsoAsk`.
 */
export async function findForked(
  chain: Chain,
  range: Range,
  batch: number,
  signal: AbortSignal,
  alsoAsk = Ranges.NONE,
): Promise<ForkedRange[]> {
  const wrong = new Map<number, string>()
  const isWrong = async ({ num, id }: StoredBlock): Promise<boolean> =>
    ((await nodeBlockId(chain, num, signal)) ?? id) !== id
  for (const { first, last } of slices(blocksIn(range), batch)) {
    const blocks = await storedBlocks(chain.database, chain.name, { first, last: Math.min(last + 1, range.last) })
    let isProven = false
    for (let index = blocks.length - 1; index >= 0; index--) {
      signal.throwIfAborted()
      const [block, above] = [blocks[index] as StoredBlock, blocks[index + 1]]
      const touches = above?.num === block.num + 1
      isProven =
        (isProven && touches && above.previous === block.id && !alsoAsk.has(block.num)) || !(await isWrong(block))
      if (!isProven) wrong.set(block.num, block.id)
      else if (touches && above.previous !== block.id) wrong.set(above.num, above.id)
    }
  }
  return Ranges.ofBlocks([...wrong.keys()]).parts.map(({ first, last }) => ({
    first,
    last,
    ids: Array.from({ length: last - first + 1 }, (_, offset) => wrong.get(first + offset) as string),
  }))
}

/** Undefined if no endpoint holds the block. */
export async function nodeBlockId({ rpc, ship }: Chain, num: number, signal: AbortSignal): Promise<string | undefined> {
  const overRpc = await rpc?.pinned((call) => getBlockId(call, num), signal)
  if (overRpc) return overRpc
  return (await ship.blockIdAt(num, signal))?.id
}
