import { announce, CHAIN_DATA, WAKE_JANITOR } from '../changes/changes.js'
import { undoFrom } from '../forks/undo-fork.js'
import { addAbiVersions } from '../history/abi-versions.js'
import { holdsRows, insertBatch, markIrreversible } from '../history/block-rows.js'
import { updateProgress, write } from '../progress/progress.js'
import { commitRows, undoApart } from '../shards/head-steps.js'
import { listedRows, settleRows } from '../state/table-rows.js'
import type { Batch } from './batch.js'
import { finishBatch, lockAt, type Tip, type Writer } from './commit.js'

export interface HeadCommit {
  batch: Batch
  onto: Tip
  /** The highest tip that its stream has known. Up to there, a dropped block's rows may be in its way. */
  highest: number
  /** Resolves when the batch before is committed. Until then this one can copy its rows, but no more. */
  previousCommit: Promise<void>
  /** The first of its stream, where rows put in by hand may be in the way. */
  isFirst: boolean
  wakesJanitor: boolean
}

/** Commits a batch as the new tip, together with the undo of the blocks that it replaces. */
export async function commitHead(writer: Writer, commit: HeadCommit): Promise<void> {
  const { batch, previousCommit, isFirst, wakesJanitor } = commit
  const { chain } = writer
  if (batch.first <= commit.highest) await previousCommit
  await write(writer.database, async (transaction) => {
    const { isSharded } = transaction
    const undoesApart = isSharded && batch.first <= commit.onto.num
    const onto = undoesApart ? await undoApart(transaction, writer, commit.onto, batch.first) : commit.onto
    const forks = batch.first <= onto.num
    const undone = forks ? await lockAt(transaction, writer, onto) : undefined
    const unsettled = undone ? await undoFrom(transaction, chain, undone, batch.first) : []
    const merge = isFirst && (await holdsRows(transaction, chain, batch))
    const [, locked] = await transaction.overlap(
      () => insertBatch(transaction, chain, batch, merge),
      async () => {
        await previousCommit
        return undone ?? lockAt(transaction, writer, onto)
      },
    )
    const progress = isSharded ? await commitRows(transaction, writer, batch, locked) : locked
    await addAbiVersions(transaction, chain, batch.abiVersions)
    const finalized = { first: progress.irreversible + 1, last: batch.irreversible }
    const written = { first: batch.first, last: Math.max(batch.last, onto.num) }
    await finishBatch(transaction, writer, progress, batch, {
      finalized: isSharded ? undefined : finalized,
      unsettled,
      where: merge ? undefined : { written, finalized, undoes: forks },
      relations: [...(forks ? ['transactions', 'actions'] : []), ...(forks || wakesJanitor ? [WAKE_JANITOR] : [])],
      progress: {
        tip: batch.last,
        tip_id: batch.lastId ?? null,
        irreversible: Math.max(progress.irreversible, batch.irreversible),
        node_head: batch.nodeHead,
        node_irreversible: batch.nodeIrreversible,
        committed_at: new Date(),
      },
    })
  })
}

/**
 * Leaves no reversible block behind, before the head goes on from a higher one: they are final, or they are dropped.
 */
export async function closeBranch(writer: Writer, tip: Tip, isFinal: boolean): Promise<void> {
  const { chain } = writer
  await write(writer.database, async (transaction) => {
    const progress = await lockAt(transaction, writer, tip)
    const first = progress.stored.within(progress.irreversible + 1).first
    if (first === undefined) return
    if (isFinal) {
      await markIrreversible(transaction, chain, { first, last: tip.num })
      await updateProgress(transaction, chain, { irreversible: tip.num })
    } else {
      await settleRows(transaction, chain, listedRows(await undoFrom(transaction, chain, progress, first)))
    }
    await announce(transaction, { chain, relations: CHAIN_DATA })
  })
}
