import { sql } from 'kysely'
import { type Range, Ranges } from '../../runtime/ranges.js'
import type { Entry } from '../../whitelist/manifest.js'
import { announce, type Change, type ChangedBlocks, WAKE_JANITOR } from '../changes/changes.js'
import type { Database, Transaction } from '../database.js'
import { addCoverage } from '../gaps/coverage.js'
import { abiMarksAt, NO_ABI, sameMark } from '../history/abi-versions.js'
import { inRange, markIrreversible } from '../history/block-rows.js'
import { listNames } from '../history/stored-names.js'
import { withoutReceiptsAfter } from '../omissions/receipts.js'
import { fence, type Lease } from '../progress/leases.js'
import { lockProgress, type Progress, updateProgress } from '../progress/progress.js'
import { idsOfDeltas } from '../shards/deltas.js'
import { settleBlocks } from '../state/settle-blocks.js'
import { recordSnapshot, snapshotsAfter } from '../state/snapshots.js'
import { type ChangedScopes, type RowId, settleRows } from '../state/table-rows.js'
import type { Batch } from './batch.js'

/** Who writes a batch, and under which whitelist. */
export interface Writer {
  database: Database
  chain: string
  lease: Lease
  whitelistVersion: number
  /** The entries whose coverage grows. */
  entries: Entry[]
}

/** The database has moved on since the batch was made. Nothing is wrong: read the position and go on from there. */
export class Outdated extends Error {}

/** Takes the chain's lock, provided that this writer may still write. */
export async function lockFor(transaction: Transaction, writer: Writer): Promise<Progress> {
  const [, progress] = await transaction.overlap(
    () => fence(transaction, writer.lease),
    () => lockProgress(transaction, writer.chain),
  )
  if (progress.whitelist_version !== writer.whitelistVersion) throw new Outdated('the whitelist has changed')
  return progress
}

/** The stored tip on which a batch was made. If the batch starts at or under it, that is a fork. */
export interface Tip {
  num: number
  id: string | undefined
}

export const tipOf = ({ tip, tip_id }: Progress): Tip => ({ num: tip, id: tip_id ?? undefined })

/** A commit whose answer was lost may have gone through, so the tip is never assumed. */
export async function lockAt(transaction: Transaction, writer: Writer, tip: Tip): Promise<Progress> {
  const progress = await lockFor(transaction, writer)
  if (progress.tip !== tip.num || (progress.tip_id ?? undefined) !== tip.id) throw new Outdated('the tip has moved')
  return progress
}

/** A backfill under the batch may have found an ABI that its decoder did not know of. */
export async function checkAbis(transaction: Transaction, chain: string, { abisRelied, first }: Batch): Promise<void> {
  if (abisRelied.size === 0) return
  const marks = await abiMarksAt(transaction, chain, [...abisRelied.keys()], first)
  for (const [contract, relied] of abisRelied) {
    if (!sameMark(relied, marks.get(contract) ?? NO_ABI)) throw new Outdated(`more is known of the ABI of ${contract}`)
  }
}

export interface Outcome {
  /** Further changes to the chain's progress. */
  progress?: Partial<Progress>
  /** The contracts that were looked for, if not all. */
  contracts?: string[]
  /** Blocks that are to be marked as final. */
  finalized?: Range | undefined
  /** Set if the entries' coverage is to grow only in a later step. */
  coversLater?: boolean
  /** Rows that lost a delta. */
  unsettled: RowId[]
  /** The batch replaces all that was stored for its blocks. */
  isRepair?: boolean
  /** Relations that changed beyond the batch's own rows. */
  relations: string[]
  /** Undefined if listeners must take any row to have changed. */
  where: ChangedBlocks | undefined
}

/**
 * The last step of every commit: records that the blocks are done, brings table_rows up to date, and tells the
 * listeners.
 */
export async function finishBatch(
  transaction: Transaction,
  writer: Writer,
  before: Progress,
  batch: Batch,
  outcome: Outcome,
): Promise<void> {
  const { chain } = writer
  const blocks = Ranges.span(batch.first, batch.last)
  const recordBlocks = async (): Promise<void> =>
    updateProgress(transaction, chain, {
      stored: before.stored.plus(blocks),
      unavailable: before.unavailable.minus(blocks),
      without_receipts: await withoutReceiptsAfter(transaction, chain, before, batch),
      folded: before.folded.minus(blocks),
      measured: before.measured.minus(blocks),
      ...snapshotsAfter(before, batch),
      ...outcome.progress,
    })
  const records = [
    () => checkAbis(transaction, chain, batch),
    async () => outcome.finalized && markIrreversible(transaction, chain, outcome.finalized),
    recordBlocks,
    () => listNames(transaction, writer, batch, before.partition_size),
    async () => outcome.coversLater || addCoverage(transaction, chain, writer.entries, batch),
  ]
  const settle = (): Promise<ChangedScopes> => settleBatch(transaction, writer, before, batch, outcome)
  // Settling goes first, so that the rest is sent while Postgres works on it. But a snapshot's reads the records.
  const [rows] = batch.snapshot
    ? [await transaction.overlap(...records).then(settle)]
    : await transaction.overlap(settle, ...records)
  const change: Change = {
    chain,
    where: batch.snapshot ? undefined : outcome.where,
    relations: [
      'blocks',
      ...(batch.counts.actions > 0 ? ['transactions'] : []),
      ...(batch.snapshot ? [WAKE_JANITOR] : []),
      ...outcome.relations,
    ],
    actions: [...batch.actionNames].flatMap(([contract, names]) =>
      [...names].map((name): [string, string] => [contract, name]),
    ),
  }
  await announce(transaction, { ...change, rows })
}

async function settleBatch(
  transaction: Transaction,
  { chain, entries }: Writer,
  before: Progress,
  { first, last, snapshot, hasDeltas }: Batch,
  { contracts, unsettled: lost, isRepair }: Outcome,
): Promise<ChangedScopes> {
  const settled: ChangedScopes = []
  if (snapshot === 'with state') {
    // A whole state changes which deltas count, so table_rows no longer tells which is a row's newest.
    const stored = await recordSnapshot(transaction, chain, first, entries)
    const changed = idsOfDeltas(transaction, inRange(chain, { first, last }))
    const ids = last >= before.tip ? stored : sql<RowId>`${stored} UNION ALL ${changed}`
    settled.push(...(await settleRows(transaction, chain, ids)))
  }
  if (!hasDeltas && lost.length === 0) return settled
  const written = { first, last, contracts, lost, isRepair }
  return [...settled, ...(await settleBlocks(transaction, chain, before, written))]
}
