import { sql } from 'kysely'
import { Ranges } from '../../runtime/ranges.js'
import { announce, CHAIN_DATA } from '../changes/changes.js'
import type { Database, Session } from '../database.js'
import { type Progress, readProgress, updateProgress, writeLocked } from '../progress/progress.js'
import { bareSnapshots } from '../state/snapshots.js'
import { forgetBlocks } from './coverage.js'

/** The most blocks that one look at `blocks` reads. */
export const SLICE = 100_000

/** The blocks that should have a row by the record, and have none. */
export async function findLost(session: Session, chain: string, progress: Progress, within: Ranges): Promise<Ranges> {
  const expected = progress.stored.minus(bareSnapshots(progress)).within(progress.retained_floor).intersect(within)
  const lost: Ranges[] = []
  for (const { first, last } of expected.parts) {
    const rows = sql`FROM public.blocks WHERE chain = ${chain} AND block_num BETWEEN ${first} AND ${last}`
    const found = await session.first(sql<{ blocks: string }>`
      SELECT CASE WHEN (SELECT count(*) ${rows}) = ${last - first + 1} THEN internal.span(${first}, ${last})
        ELSE (SELECT coalesce(range_agg(int4range(block_num, block_num + 1)), '{}') ${rows}) END AS blocks`)
    lost.push(Ranges.span(first, last).minus(Ranges.parse(found?.blocks ?? '')))
  }
  return Ranges.union(lost)
}

/** Turns blocks that have lost their row into gaps, and returns them. */
export async function auditBlocks(database: Database, chain: string, within: Ranges): Promise<Ranges> {
  // A fork or a prune can look like a loss, so a suspicion is checked again under the lock.
  const suspected = await findLost(database, chain, await readProgress(database, chain), within)
  if (suspected.isEmpty) return suspected
  return writeLocked(database, chain, async (transaction, progress) => {
    const lost = await findLost(transaction, chain, progress, suspected)
    if (lost.isEmpty) return lost
    await forgetBlocks(transaction, chain, lost)
    // They went unannounced, so subscriptions may still hold their rows.
    await announce(transaction, { chain, relations: CHAIN_DATA })
    return lost
  })
}

/** Reads the newest blocks above the lower bound and the next slice of all others. */
export async function auditNextSlice(database: Database, chain: string): Promise<Ranges> {
  const { stored, retained_floor, lower_bound, next_slice, tip } = await readProgress(database, chain)
  const kept = stored.within(retained_floor)
  const start = kept.within(next_slice).first ?? kept.first ?? 1
  const slice = Ranges.span(start, start + SLICE - 1)
  const lost = await auditBlocks(database, chain, slice.plus(Ranges.span(Math.max(lower_bound, tip - SLICE) + 1, tip)))
  await updateProgress(database, chain, { next_slice: start + SLICE > tip ? 0 : start + SLICE })
  return lost
}

export async function raiseLowerBound(database: Database, chain: string): Promise<void> {
  await writeLocked(database, chain, (transaction) =>
    transaction.rows(sql`
      UPDATE internal.progress
      SET lower_bound = coalesce(
        (SELECT min(first_block) - 1 FROM public.block_gaps WHERE chain = ${chain} AND reason <> 'skipped'), tip)
      WHERE chain = ${chain}`),
  )
}
