// With OMIT=old-deltas, only each row's newest version is kept of old blocks. Folding moves that version from
// table_deltas to internal.folded_deltas, and deletes the ones before it.
//
// A folded version is still a delta, with its block, and a delete is kept like any other. So the rule of table-rows.ts
// holds as it is, and no row of table_rows changes. A backfill, a rewrite or a new whitelist entry may store deltas in
// folded blocks again: they count where they are the newest, and are folded in their turn.
//
// What must stay true: a delta is deleted only in favour of a newer one of its row. Whatever takes that one away, and
// puts none in its place, must have the older blocks stored again (`rewriteUnderLostDeltas`).

import { sql } from 'kysely'
import { runInterruptibly } from '../../postgres/interruptible.js'
import { type Range, Ranges } from '../../runtime/ranges.js'
import type { Entry } from '../../whitelist/manifest.js'
import { hasScope, selectScopes } from '../../whitelist/selection.js'
import { announce } from '../changes/changes.js'
import type { Database, Session, Transaction } from '../database.js'
import { firstBlockForConsumers } from '../feed/consumers.js'
import { Coverage } from '../gaps/coverage.js'
import { requestRewrite } from '../gaps/rewrites.js'
import { inRange } from '../history/block-rows.js'
import { readFiles } from '../partitions/files.js'
import { listPartitions, partitionId, partitionName } from '../partitions/partitions.js'
import { forgetSizes } from '../partitions/sizes.js'
import { type Progress, readProgress, updateProgress, writeLocked } from '../progress/progress.js'
import { rowsWithDeltasFrom } from '../state/row-inspection.js'
import { EXCLUDED_VALUES, listedRows, ROW_ID, ROW_VALUES, type RowId } from '../state/table-rows.js'

/** The head waits for the chain's lock while a step runs. */
const DELTAS_A_STEP = 2000
const DELTAS = 'table_deltas'

/** The blocks that may be folded now, once their partition is sealed. */
async function foldableBlocks(session: Session, chain: string): Promise<Ranges> {
  if (!(await readProgress(session, chain)).omit.includes('old-deltas')) return Ranges.NONE
  const { progress, rewrites, lacking } = await Coverage.read(session, chain)
  const { snapshots_known, unavailable, retained_floor, irreversible, folded } = progress
  // These two delete folded deltas before they take the chain's lock, so they would deadlock with a step.
  const isRewriting = !Ranges.union([...rewrites.values()])
    .within(retained_floor)
    .minus(unavailable).isEmpty
  const isPruning = (await listPartitions(session, chain)).some(({ last }) => last < retained_floor)
  if (isRewriting || isPruning || !snapshots_known) return Ranges.NONE
  const last = Math.min(irreversible, (await firstBlockForConsumers(session, chain)) - 1)
  return Ranges.span(retained_floor, last).minus(folded).minus(lacking.minus(unavailable))
}

/** Folds what may be folded of a partition, in short steps. Returns how many deltas have left table_deltas. */
export async function foldDeltas(
  database: Database,
  chain: string,
  { first, last }: Range,
  signal: AbortSignal,
): Promise<number> {
  const dueIn = async (session: Session) => (await foldableBlocks(session, chain)).within(first, last).parts[0]
  let count = 0
  for (let more = (await dueIn(database)) !== undefined; more && !signal.aborted; ) {
    more = await writeLocked(database, chain, async (transaction, progress) => {
      const due = await dueIn(transaction)
      if (due) count += await foldStep(transaction, chain, progress, due)
      return due !== undefined
    })
  }
  return count
}

/** The partitions that have blocks to fold, and none that must wait. */
export async function listFoldable(session: Session, chain: string): Promise<Range[]> {
  const foldable = await foldableBlocks(session, chain)
  if (foldable.isEmpty) return []
  const reach = foldable.plus((await readProgress(session, chain)).folded)
  return (await listPartitions(session, chain)).filter(
    (partition) => reach.includes(Ranges.of([partition])) && !foldable.within(partition.first, partition.last).isEmpty,
  )
}

/** Whether the partition is to be folded, but a consumer has yet to read it. */
export async function waitsForConsumer(session: Session, chain: string, { last }: Range): Promise<boolean> {
  const { omit } = await readProgress(session, chain)
  return omit.includes('old-deltas') && (await firstBlockForConsumers(session, chain)) <= last
}

/**
 * The vacuum after a fold gives the pages back to the system only if no reader is in its way, and autovacuum does not
 * try again. This does.
 */
export async function shrinkIfFolded(
  database: Database,
  chain: string,
  first: number,
  signal: AbortSignal,
): Promise<void> {
  const { folded, snapshots, partition_size } = await readProgress(database, chain)
  const partition = { first, last: first + partition_size - 1 }
  if (!folded.minus(snapshots).includes(Ranges.of([partition]))) return
  const [files] = (await readFiles(database, [partitionName(DELTAS, chain, first)])).values()
  if (!files?.pages) return
  // To wait for the table would make the build of its index give way.
  await runInterruptibly(database, sql`VACUUM (SKIP_LOCKED) ${partitionId(DELTAS, chain, first)}`, signal)
  await forgetSizes(database, chain, partition)
}

async function foldStep(transaction: Transaction, chain: string, progress: Progress, due: Range): Promise<number> {
  // A snapshot's deltas stay, since they must become base rows when the true block comes.
  const deltasIn = (range: Range) => sql`
    public.table_deltas WHERE ${inRange(chain, range)} AND NOT block_num <@ ${progress.snapshots}::int4multirange`
  const next = await transaction.first(sql<{ block_num: number }>`
    SELECT block_num FROM ${deltasIn(due)} ORDER BY block_num OFFSET ${DELTAS_A_STEP} LIMIT 1`)
  const step = { first: due.first, last: next ? Math.max(due.first, next.block_num - 1) : due.last }
  const moved = await transaction.first(sql<{ count: number }>`
    WITH moved AS (DELETE FROM ${deltasIn(step)} RETURNING *), kept AS (
      INSERT INTO internal.folded_deltas AS f (chain, ${ROW_ID}, ${ROW_VALUES}, present)
      SELECT DISTINCT ON (${ROW_ID}) chain, ${ROW_ID}, primary_key, payer,
        CASE WHEN present THEN data ELSE '{}' END, CASE WHEN present THEN raw END,
        CASE WHEN present THEN decode_error END, block_num, present
      FROM moved ORDER BY ${ROW_ID}, block_num DESC
      ON CONFLICT (${ROW_ID}, chain) DO UPDATE SET (${ROW_VALUES}, present) = (${EXCLUDED_VALUES}, excluded.present)
      WHERE excluded.block_num >= f.block_num
    )
    SELECT count(*)::integer FROM moved`)
  const count = moved?.count ?? 0
  const blocks = Ranges.of([step])
  await updateProgress(transaction, chain, {
    folded: progress.folded.plus(blocks),
    ...(count > 0 && {
      without_deltas: progress.without_deltas.plus(blocks.intersect(progress.stored)),
      folded_to: Math.max(progress.folded_to, step.last),
    }),
  })
  // A subscription that is behind learns of changes from their deltas, so in the end it has to read anew.
  await announce(transaction, { chain, relations: ['omissions', ...(next ? [] : ['table_deltas', 'table_rows'])] })
  return count
}

/**
 * Follows the replacement of some blocks, in which `rows` had deltas. If one of them has none from there on, as after
 * the repair of a forked block, its version from before may be among the omitted ones.
 */
export async function rewriteUnderLostDeltas(
  transaction: Transaction,
  { chain, entries }: { chain: string; entries: Entry[] },
  { without_deltas, folded_to }: Progress,
  { first }: Range,
  rows: RowId[],
): Promise<void> {
  const older = without_deltas.within(1, first - 1)
  if (older.isEmpty || first > folded_to || rows.length === 0) return
  const lost = await transaction.rows(sql<Omit<RowId, 'row_key'>>`
    SELECT DISTINCT contract, "table", scope
    FROM (${listedRows(rows)} EXCEPT (${rowsWithDeltasFrom(transaction, chain, rows, first)})) lost`)
  const wanted = lost.filter(({ contract, table, scope }) => {
    const selection = selectScopes(entries, contract, table)
    return selection && hasScope(selection, scope)
  })
  for (const contract of new Set(wanted.map((row) => row.contract)))
    await requestRewrite(transaction, chain, contract, older)
}
