import { Ranges } from '../../runtime/ranges.js'
import { announce, WAKE_JANITOR } from '../changes/changes.js'
import type { Batch } from '../commit/batch.js'
import { checkAbis, lockFor, Outdated, type Writer } from '../commit/commit.js'
import type { Transaction } from '../database.js'
import { addCoverage } from '../gaps/coverage.js'
import { finishRewrite } from '../gaps/rewrites.js'
import { nextStep } from './marks.js'

/**
 * Commits a backfill's rows, with table_rows settled by them. Its blocks stay a gap until every shard has those. If it
 * fails between the two steps, they are stored again, as for an entry that has been added.
 */
export async function closeGap(
  transaction: Transaction,
  writer: Writer,
  batch: Batch,
  rewrite?: string,
): Promise<void> {
  const { chain, entries } = writer
  const own = Ranges.of([batch])
  await nextStep(transaction)
  const { stored } = await lockFor(transaction, writer)
  if (!stored.includes(own)) throw new Outdated('a fork has dropped some of the blocks')
  await checkAbis(transaction, chain, batch)
  await addCoverage(transaction, chain, entries, batch)
  if (rewrite) await finishRewrite(transaction, chain, rewrite, own)
  await announce(transaction, { chain, relations: ['block_gaps', ...(batch.snapshot ? [WAKE_JANITOR] : [])] })
}
