import { sql } from 'kysely'
import { Ranges } from '../../runtime/ranges.js'
import type { Batch } from '../commit/batch.js'
import type { Transaction } from '../database.js'
import type { Progress } from '../progress/progress.js'

/** The blocks whose actions may lack their receipts, now that the batch's rows are written. */
export async function withoutReceiptsAfter(
  transaction: Transaction,
  chain: string,
  { without_receipts: before }: Progress,
  { first, last, omitsReceipts }: Batch,
): Promise<Ranges> {
  const own = Ranges.span(first, last)
  if (omitsReceipts) return before.plus(own)
  if (before.intersect(own).isEmpty) return before
  // The batch may have been for some contracts only.
  const left = await transaction.first(sql<{ blocks: string }>`
    SELECT internal.span(min(block_num), max(block_num)) AS blocks FROM (
      SELECT block_num FROM internal.actions
      WHERE chain = ${chain} AND block_num BETWEEN ${first} AND ${last} AND act_digest IS NULL OFFSET 0) lacking`)
  return before.minus(own.minus(Ranges.parse(left?.blocks ?? '')))
}
