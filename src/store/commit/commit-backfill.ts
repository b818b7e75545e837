import { Ranges } from '../../runtime/ranges.js'
import { CHAIN_DATA, WAKE_JANITOR } from '../changes/changes.js'
import type { Transaction } from '../database.js'
import { forgetBlocks } from '../gaps/coverage.js'
import { finishRewrite } from '../gaps/rewrites.js'
import { replaceAbiVersions } from '../history/abi-versions.js'
import {
  deleteBlocks,
  deleteContractData,
  deleteEmptyTransactions,
  holdsRows,
  insertBatch,
  type StoredBlock,
  storedBlocks,
} from '../history/block-rows.js'
import { rewriteUnderLostDeltas } from '../omissions/folding.js'
import { type Progress, readProgress, write } from '../progress/progress.js'
import { closeGap } from '../shards/backfill-steps.js'
import { awaitShards } from '../shards/marks.js'
import { unlistDeletes } from '../state/deleted-rows.js'
import { bareSnapshots, moveStateToBaseRows, replaceSnapshotAbis } from '../state/snapshots.js'
import { loadsVersion } from '../state/state-loads.js'
import type { RowId } from '../state/table-rows.js'
import type { Batch } from './batch.js'
import { finishBatch, lockFor, Outdated, type Writer } from './commit.js'

export interface BackfillCommit {
  batch: Batch
  previousCommit: Promise<void>
  /** The contracts that were looked for. Undefined: all. */
  contracts: string[] | undefined
  /** Replace, not just add to, what is stored for this contract. With '*', also replace blocks that have another id. */
  rewrite: string | undefined
  /** The batch is the true block of a stored snapshot. */
  replacesSnapshot?: boolean
}

/** The node's blocks do not fit final blocks that are stored. */
export class Contradiction extends Error {}

/** Commits a batch that lies at or under the tip. */
export async function commitBackfill(
  writer: Writer,
  { batch, previousCommit, contracts, rewrite, replacesSnapshot }: BackfillCommit,
): Promise<void> {
  const { chain, database } = writer
  // The head syncer may undo and rewrite reversible blocks at any moment, so there the lock comes first.
  const reversible = batch.last > (await readProgress(database, chain)).irreversible
  if (reversible) await previousCommit
  await write(database, async (transaction) => {
    await awaitShards(transaction, chain)
    let progress = await (reversible ? lockFor(transaction, writer) : readProgress(transaction, chain))
    const stored = await storedBlocks(transaction, chain, { first: batch.first - 1, last: batch.last + 1 })
    if (batch.last > progress.irreversible && !isOnStoredBranch(batch, stored, progress)) throw unproven(batch)
    const wrong = stored.filter(({ num, id }) => (batch.ids[num - batch.first] ?? id) !== id).map(({ num }) => num)
    if (rewrite !== '*' || replacesSnapshot) checkFit(batch, stored, wrong)

    const own = Ranges.span(batch.first, batch.last)
    const merge = await holdsRows(transaction, chain, batch)
    // A snapshot's deltas are a state, which the true block would not bring back.
    const keptStates = (): Ranges => (batch.snapshot || replacesSnapshot ? Ranges.NONE : progress.snapshots)
    const replaced = rewrite && merge ? own.minus(keptStates()) : Ranges.NONE
    const loads = replacesSnapshot && (await loadsVersion(transaction, chain))
    if (replacesSnapshot) await moveStateToBaseRows(transaction, chain, batch.first)
    const unsettled = await clear(transaction, chain, Ranges.ofBlocks(wrong), replaced, contracts)
    await insertBatch(transaction, chain, batch, merge)
    if (!replaced.isEmpty) await deleteEmptyTransactions(transaction, chain, batch)

    await previousCommit
    progress = await lockFor(transaction, writer)
    if (batch.first < progress.retained_floor) throw new Outdated('the range has been pruned')
    // Blocks that were gone unnoticed now have a row again, but only this batch's entries are known to be whole in
    // them.
    const unnoticed = progress.stored
      .intersect(own)
      .minus(bareSnapshots(progress))
      .minus(Ranges.ofBlocks(stored.map(({ num }) => num)))
    if (!unnoticed.isEmpty) await forgetBlocks(transaction, chain, unnoticed)
    if (replacesSnapshot) {
      if ((await loadsVersion(transaction, chain)) !== loads) throw new Outdated('a state load has begun')
      await replaceSnapshotAbis(transaction, chain, batch, writer.entries)
    } else {
      await replaceAbiVersions(transaction, chain, own.minus(keptStates()), contracts, batch.abiVersions)
    }
    await unlistDeletes(transaction, chain, unsettled, batch)
    const coversLater = transaction.isSharded
    if (rewrite && !coversLater) await finishRewrite(transaction, chain, rewrite, own)
    if (rewrite === '*' && !replacesSnapshot)
      await rewriteUnderLostDeltas(transaction, writer, progress, batch, unsettled)
    // Listeners take blocks that were not stored to have been empty.
    const isPlain = !replacesSnapshot && (!merge || progress.stored.includes(own))
    await finishBatch(transaction, writer, progress, batch, {
      contracts,
      coversLater,
      finalized: { first: batch.first, last: Math.min(batch.last, progress.irreversible) },
      unsettled,
      isRepair: rewrite === '*' && merge,
      where: isPlain ? { written: { first: batch.first, last: batch.last }, undoes: unsettled.length > 0 } : undefined,
      relations: replacesSnapshot ? [...CHAIN_DATA, WAKE_JANITOR] : rewrite ? ['transactions', 'actions'] : [],
      progress: {
        ...(replacesSnapshot && { snapshots: progress.snapshots.minus(own) }),
        ...(rewrite === '*' && { without_deltas: progress.without_deltas.minus(own) }),
      },
    })
    if (coversLater) await closeGap(transaction, writer, batch, rewrite)
  })
}

/** Whether the tip, or a stored block at or just above the batch's last, names that block. It proves all under it. */
export function isOnStoredBranch({ last, lastId }: Batch, stored: StoredBlock[], { tip, tip_id }: Progress): boolean {
  return (
    (last === tip && lastId === tip_id) ||
    stored.some(({ num, id, previous }) => (num === last && id === lastId) || (num === last + 1 && previous === lastId))
  )
}

/** Among reversible blocks, the node may be on another branch than the head syncer. */
export const unproven = ({ last }: Batch): Outdated =>
  new Outdated(`block ${last} is reversible, and not known to be on the stored branch`)

function checkFit({ first, last, previous, lastId }: Batch, stored: StoredBlock[], wrong: number[]): void {
  const below = stored.find(({ num, id }) => num === first - 1 && previous && id !== previous)
  const above = stored.find((block) => block.num === last + 1 && lastId && block.previous && block.previous !== lastId)
  const num = wrong[0] ?? (below ?? above)?.num
  if (num !== undefined) {
    throw new Contradiction(
      `its chain does not fit the stored block ${num}; if the node is right, run \`shipgraph repair scan\``,
    )
  }
}

async function clear(
  transaction: Transaction,
  chain: string,
  wrong: Ranges,
  replaced: Ranges,
  contracts?: string[],
): Promise<RowId[]> {
  const rows: RowId[][] = []
  for (const range of wrong.parts) rows.push(await deleteBlocks(transaction, chain, range))
  for (const range of replaced.parts) rows.push(await deleteContractData(transaction, chain, range, contracts))
  return rows.flat()
}
