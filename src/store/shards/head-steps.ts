// On shards, the head commits a batch in steps, so that the tip never names a block that some shard lacks:
// 1. At a fork, it undoes the dropped blocks.
// 2. It writes the batch's rows above the tip, where no reader looks.
// 3. Once every shard has them, it settles table_rows, raises the tip and announces the blocks.
// Whoever leads next takes back what a failure after the second step has left.

import { announce, WAKE_JANITOR } from '../changes/changes.js'
import type { Batch } from '../commit/batch.js'
import { lockAt, lockFor, Outdated, type Tip, tipOf, type Writer } from '../commit/commit.js'
import type { Transaction } from '../database.js'
import { undoFrom } from '../forks/undo-fork.js'
import { deleteBlocks, markIrreversible } from '../history/block-rows.js'
import { type Progress, updateProgress, write } from '../progress/progress.js'
import { listedRows, settleRows } from '../state/table-rows.js'
import { nextStep, takeUnstored } from './marks.js'

/** The first step. Returns the tip that it leaves, and holds the chain's lock again. */
export async function undoApart(transaction: Transaction, writer: Writer, onto: Tip, first: number): Promise<Tip> {
  const { chain } = writer
  const progress = await lockAt(transaction, writer, onto)
  const rows = await settleRows(transaction, chain, listedRows(await undoFrom(transaction, chain, progress, first)))
  const where = { written: { first, last: onto.num }, undoes: true }
  await announce(transaction, { chain, relations: ['blocks', 'transactions', 'actions', WAKE_JANITOR], rows, where })
  await nextStep(transaction)
  return tipOf(await lockAt(transaction, writer, tipOf(progress)))
}

/** Ends the second step, and begins the third. Returns the chain's progress from before the batch. */
export async function commitRows(
  transaction: Transaction,
  writer: Writer,
  batch: Batch,
  locked: Progress,
): Promise<Progress> {
  const { chain } = writer
  const before = await takeUnstored(transaction, chain)
  if (before.last > 0) throw new Outdated('a failed commit has left rows above the tip')
  const finalized = { first: locked.irreversible + 1, last: batch.irreversible }
  await markIrreversible(transaction, chain, finalized)
  await nextStep(transaction, batch.last)
  const progress = await lockAt(transaction, writer, tipOf(locked))
  const { revision } = await takeUnstored(transaction, chain)
  // A backfill that came between the steps may have stored some of those again, as reversible.
  if (revision !== before.revision) await markIrreversible(transaction, chain, finalized)
  await updateProgress(transaction, chain, { tip: batch.last })
  return progress
}

/** Takes back a batch that got no further than the second step. Nothing has been settled by them. */
export function discardUnstored(writer: Writer): Promise<void> {
  return write(writer.database, async (transaction) => {
    if (!transaction.isSharded) return
    const { chain } = writer
    const { tip, irreversible } = await lockFor(transaction, writer)
    const { last } = await takeUnstored(transaction, chain)
    if (last <= tip) return
    await deleteBlocks(transaction, chain, { first: tip + 1, last })
    await markIrreversible(transaction, chain, { first: irreversible + 1, last: tip }, false)
  })
}
