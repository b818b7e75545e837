import { sql } from 'kysely'
import { Ranges } from '../../runtime/ranges.js'
import type { Transaction } from '../database.js'
import { forgetBlocks } from '../gaps/coverage.js'
import { deleteBlocks } from '../history/block-rows.js'
import { type Progress, updateProgress } from '../progress/progress.js'
import { unlistDeletes } from '../state/deleted-rows.js'
import { dropSnapshots } from '../state/snapshots.js'
import type { RowId } from '../state/table-rows.js'
import { recordFork } from './fork-log.js'

/**
 * Takes back every block from `first` on, and records the fork. The chain's lock must be held, and `progress` is
 * brought up to date. Returns the rows that are to be settled.
 */
export async function undoFrom(
  transaction: Transaction,
  chain: string,
  progress: Progress,
  first: number,
): Promise<RowId[]> {
  if (first <= progress.irreversible) throw new Error(`block ${first} is final, and cannot be undone`)
  const dropped = Ranges.span(first, progress.tip)
  const previous = await recordFork(transaction, chain, { first, last: progress.tip })
  const rows = await deleteBlocks(transaction, chain, { first, last: progress.tip })
  await unlistDeletes(transaction, chain, rows, { first, last: progress.tip })
  await transaction.rows(sql`
    DELETE FROM internal.abi_versions WHERE chain = ${chain} AND (block_num, global_sequence) >= (${first}, 0)`)
  await forgetBlocks(transaction, chain, dropped)
  const snapshots = progress.snapshots.intersect(dropped)
  if (!snapshots.isEmpty) await dropSnapshots(transaction, chain, snapshots)
  const position = { tip: first - 1, tip_id: previous }
  await updateProgress(transaction, chain, position)
  Object.assign(progress, position, {
    stored: progress.stored.minus(dropped),
    snapshots: progress.snapshots.minus(dropped),
  })
  return rows
}
