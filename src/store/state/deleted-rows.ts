// internal.deleted_rows has the block of each row's newest delete, for `settleBlocks`. Settling fills it.
//
// What must stay true: a delete that it lists is on the stored branch; and if a row's newest delta is a delete above
// the chain's `deletes_unlisted_to`, it is listed. It may list an older delete of a row that has come back.

import { sql } from 'kysely'
import type { Range } from '../../runtime/ranges.js'
import type { Database, Transaction } from '../database.js'
import { inRange } from '../history/block-rows.js'
import { partitionStart } from '../partitions/partitions.js'
import { updateProgress, writeLocked } from '../progress/progress.js'
import { lastDeltasWhere } from '../shards/deltas.js'
import { BY_ROW, IS_ROW_I, listDeletes, listedRows, ROW_ID, type RowId } from './table-rows.js'

const DELTAS_A_STEP = 10_000

/** For rows that lost their deltas in the range, under the chain's lock and before they are settled. */
export async function unlistDeletes(
  transaction: Transaction,
  chain: string,
  rows: RowId[],
  range: Range,
): Promise<void> {
  if (rows.length === 0) return
  await transaction.rows(sql`
    DELETE FROM internal.deleted_rows WHERE ctid = ANY (ARRAY(
      SELECT (
        SELECT ctid FROM internal.deleted_rows
        WHERE chain = ${chain} AND ${IS_ROW_I} AND (${inRange(chain, range)}) IS TRUE)
      FROM (${listedRows(rows)}) i))`)
}

/** Nothing is stored under the retained floor, so a delete there has nothing to outrank. */
export async function dropDeletesUnder(database: Database, chain: string, retainedFloor: number): Promise<void> {
  await database.rows(sql`
    DELETE FROM internal.deleted_rows WHERE ctid = ANY (ARRAY(
      SELECT ctid FROM internal.deleted_rows WHERE chain = ${chain} AND block_num < ${retainedFloor}
      FOR UPDATE SKIP LOCKED))`)
}

/** Lists some of the deletes that an older release stored, newest first. Returns the highest block that is left. */
export function listOlderDeletes(database: Database, chain: string): Promise<number> {
  return writeLocked(database, chain, async (transaction, { deletes_unlisted_to: last, partition_size }) => {
    if (last === 0) return 0
    const lowest = partitionStart(last, partition_size)
    const step = await transaction.first(sql<{ block_num: number }>`
      SELECT block_num FROM public.table_deltas WHERE ${inRange(chain, { first: lowest, last })}
      ORDER BY block_num DESC OFFSET ${DELTAS_A_STEP} LIMIT 1`)
    const range = { first: step?.block_num ?? lowest, last }
    // An older release also undoes a fork without taking its deletes off the list.
    await transaction.rows(sql`
      DELETE FROM internal.deleted_rows
      WHERE (chain = ${chain}) IS TRUE AND block_num BETWEEN ${range.first} AND ${last}`)
    const deletes = sql`SELECT ${ROW_ID}, block_num, present`
    await transaction.rows(
      listDeletes(
        chain,
        sql`(
          SELECT DISTINCT ON (${BY_ROW}) * FROM (
            ${deletes} FROM ${lastDeltasWhere(transaction, inRange(chain, range))} stored
            UNION ALL ${deletes} FROM internal.folded_deltas WHERE ${inRange(chain, range)} OFFSET 0
          ) deltas WHERE NOT present ORDER BY ${BY_ROW}, block_num DESC)`,
      ),
    )
    const below = await transaction.first(sql<{ block: number }>`
      SELECT coalesce(max(least(last_block, ${range.first - 1})), 0) AS block FROM internal.partitions
      WHERE chain = ${chain} AND first_block < ${range.first}`)
    const left = below?.block ?? 0
    await updateProgress(transaction, chain, { deletes_unlisted_to: left })
    return left
  })
}
