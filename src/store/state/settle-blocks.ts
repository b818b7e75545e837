// A commit adds and removes deltas in one range of blocks. To search every partition for a newer delta of each row
// would make it dearer as history grows, and under the chain's lock. But each row was settled before the commit, so
// two tables already tell the block of its newest delta: table_rows if the row exists, and deleted_rows if it does not.
// If that block is above the range, the row stays as it is. If it is not above the row's last delta in the range, that
// delta is the newest. At the tip, it is so without a look.
//
// Only the rest goes to the search of `settleRows`: mostly rows that lost their newest delta, as in a fork. A repair
// also searches wherever the two tables differ from the delta that it has stored again, since they may be the damage.

import { type RawBuilder, sql } from 'kysely'
import type { Range } from '../../runtime/ranges.js'
import type { Transaction } from '../database.js'
import { inRange, ofContracts } from '../history/block-rows.js'
import type { Progress } from '../progress/progress.js'
import { lastDeltasWhere } from '../shards/deltas.js'
import {
  BY_ROW,
  type ChangedScopes,
  changedScopes,
  IS_ROW_I,
  joinCounted,
  listDeletes,
  listedRows,
  ROW_ID,
  ROW_VALUES,
  type RowId,
  settleRows,
  storedRow,
  TOUCHED_TABLE,
  type TouchedTable,
  writeVersions,
} from './table-rows.js'

export interface WrittenBlocks extends Range {
  /** The contracts whose deltas were written. Undefined: any. */
  contracts?: string[]
  /** Rows that lost a delta in the range, or above it if it ends at the tip. */
  lost: RowId[]
  /** The blocks were stored before, and somebody may have changed table_rows by hand. */
  isRepair?: boolean
}

/** Makes table_rows right for the rows that gained or lost a delta, and returns their scopes. */
export async function settleBlocks(
  transaction: Transaction,
  chain: string,
  progress: Pick<Progress, 'tip' | 'deletes_unlisted_to'>,
  blocks: WrittenBlocks,
): Promise<ChangedScopes> {
  const verdict = blocks.last >= progress.tip ? AT_THE_TIP : underTheTip(chain, blocks, progress.deletes_unlisted_to)
  const touched = await transaction.rows(sql<TouchedTable & { undecided: RowId[] | null }>`
    WITH judged AS MATERIALIZED (
      SELECT i.*, ${verdict} AS verdict FROM (${lastDeltas(transaction, chain, blocks)}) i ${joinCounted(chain)}
    ), ${writeVersions(chain, sql`(SELECT * FROM judged WHERE verdict = 'newest')`)},
    deletes AS (${listDeletes(chain, sql`judged`)})
    SELECT ${TOUCHED_TABLE},
      json_agg(json_build_object('contract', contract, 'table', "table", 'scope', scope, 'row_key', row_key::text))
        FILTER (WHERE verdict IS NULL) AS undecided
    FROM judged GROUP BY contract, "table"`)
  const undecided = touched.flatMap((table) => table.undecided ?? [])
  if (undecided.length > 0) await settleRows(transaction, chain, listedRows(undecided))
  return changedScopes(touched)
}

/** Each row once, with its last delta in the range, or with nulls if it has none left there. */
function lastDeltas(
  transaction: Transaction,
  chain: string,
  { first, last, contracts, lost }: WrittenBlocks,
): RawBuilder<unknown> {
  const written = sql`${inRange(chain, { first, last })} AND ${ofContracts(contracts)}`
  const none = sql`SELECT *, NULL, NULL, NULL::jsonb, NULL::bytea, NULL, NULL::integer, NULL::boolean`
  return sql`
    SELECT DISTINCT ON (${BY_ROW}) * FROM (
      SELECT ${ROW_ID}, ${ROW_VALUES}, present FROM ${lastDeltasWhere(transaction, written)} written
      ${lost.length > 0 ? sql`UNION ALL ${none} FROM (${listedRows(lost)}) lost` : sql``}
    ) changed ORDER BY ${BY_ROW}, block_num DESC NULLS LAST`
}

// The verdict on the delta `i`: 'newest'; 'outranked', if nothing in the range decides its row; or null, if not known.

const AT_THE_TIP = sql`CASE WHEN i.block_num >= counted.since THEN 'newest' END`

function underTheTip(chain: string, { last, isRepair }: WrittenBlocks, deletesUnlistedTo: number): RawBuilder<unknown> {
  const ifRepair = (condition: RawBuilder<unknown>): RawBuilder<unknown> => (isRepair ? sql`AND ${condition}` : sql``)
  // A base row has the block at which it was read, and yet gives way to any delta that counts.
  const isBaseRow = sql`(
    SELECT b.block_num = r.block_num FROM internal.base_rows b WHERE chain = ${chain} AND ${IS_ROW_I})`
  const ofStoredRow = sql`CASE
    WHEN r.block_num > ${last} AND ${isBaseRow} IS NOT TRUE THEN 'outranked'
    WHEN i.block_num >= greatest(r.block_num, counted.since) ${ifRepair(sql`i.block_num = r.block_num`)}
      THEN 'newest' END`
  const ofAbsentRow = sql`(
    SELECT CASE
      WHEN d.block_num > ${Math.max(last, deletesUnlistedTo)} THEN 'outranked'
      WHEN i.block_num >= greatest(d.block_num, counted.since, ${deletesUnlistedTo + 1})
        ${ifRepair(sql`NOT i.present`)} THEN 'newest' END
    FROM (SELECT) one LEFT JOIN (SELECT block_num FROM internal.deleted_rows WHERE chain = ${chain} AND ${IS_ROW_I}) d
      ON true)`
  return sql`CASE WHEN counted.since > ${last} THEN 'outranked' ELSE (
    SELECT CASE WHEN r.place IS NULL THEN ${ofAbsentRow} ELSE ${ofStoredRow} END
    FROM (SELECT) one LEFT JOIN ${storedRow(chain)} r ON true) END`
}
