// A snapshot is a block whose deltas are a node's whole state: every row, and no delete. It comes from a node that was
// restored, with no block and no actions, or from one that turned its state log on late, with both.
//
// Its deltas are stored as they come, and count as a finished load of each table, so that older deltas no longer
// decide any row. When some endpoint has the true block, the state moves into base rows and the block takes its place.
// From there on it is like any load over RPC, which history replaces as far as it reaches.

import { type RawBuilder, sql } from 'kysely'
import { anyOf } from '../../postgres/any-of.js'
import { Ranges } from '../../runtime/ranges.js'
import type { Entry } from '../../whitelist/manifest.js'
import { includesScopes, selectScopes } from '../../whitelist/selection.js'
import type { Batch } from '../commit/batch.js'
import type { Session, Transaction } from '../database.js'
import { Coverage } from '../gaps/coverage.js'
import { ASSUMED, addAbiVersions, FROM_DELTA } from '../history/abi-versions.js'
import type { Progress } from '../progress/progress.js'
import { upsertBaseRows } from './base-rows.js'
import { beginLoad, inSelection, listTables, ofTable } from './state-loads.js'
import { ROW_ID, type RowId } from './table-rows.js'

type Snapshots = Pick<Progress, 'snapshots' | 'snapshots_with_actions'>

/** A stored block that holds a node's whole state. */
export interface Snapshot {
  block_num: number
  /** One that lacks its actions lacks its changes of rows too. */
  lacks: 'actions' | 'deltas'
}

/** A load over RPC that is this much newer than a snapshot is kept, so that the state does not go back in time. */
const MUCH_NEWER = 10_000

/** The snapshots that have neither actions nor a row in `blocks`. */
export const bareSnapshots = (progress: Snapshots): Ranges => progress.snapshots.minus(progress.snapshots_with_actions)

/** Those that are not pruned. */
export function listSnapshots(progress: Progress): Snapshot[] {
  const bare = bareSnapshots(progress)
  return progress.snapshots
    .within(progress.retained_floor)
    .parts.flatMap(({ first, last }) => Array.from({ length: last - first + 1 }, (_, offset) => first + offset))
    .map((block_num) => ({ block_num, lacks: bare.has(block_num) ? 'actions' : 'deltas' }))
}

/** In words for an operator. */
export function describeSnapshot({ block_num, lacks }: Snapshot): string {
  return lacks === 'actions'
    ? `block ${block_num} lacks its actions and its own deltas, since it came from a node restored from a snapshot`
    : `block ${block_num} lacks its own deltas, since it came with a node's whole state in their place`
}

/** The record of snapshots, once the batch is committed. */
export function snapshotsAfter(before: Snapshots, batch: Batch): Snapshots {
  const { snapshots, snapshots_with_actions } = before
  if (!batch.snapshot) return { snapshots, snapshots_with_actions }
  const block = Ranges.span(batch.first, batch.last)
  // Where it was stored bare before, the entries of that time still lack their actions.
  const hasActions = batch.hasBlocks && !bareSnapshots(before).has(batch.first)
  return {
    snapshots: snapshots.plus(block),
    snapshots_with_actions: hasActions ? snapshots_with_actions.plus(block) : snapshots_with_actions.minus(block),
  }
}

/**
 * Takes a snapshot as the state of every table whose whitelisted scopes were all looked for in it, by the `searched`
 * entries: a finished load with no base rows. Returns a query for the rows that are to be settled.
 */
export async function recordSnapshot(
  transaction: Transaction,
  chain: string,
  block: number,
  searched: Entry[],
): Promise<RawBuilder<RowId>> {
  const coverage = await Coverage.read(transaction, chain)
  const isSearched = ({ appId, contract }: Entry): boolean =>
    searched.some((one) => one.appId === appId && one.contract === contract && one.startBlock <= block)
  // The batch's own coverage may be recorded only in a later step.
  const covering = coverage.entries
    .filter(({ entry, covered }) => covered.has(block) || isSearched(entry))
    .map(({ entry }) => entry)
  const inThisBatch = covering.filter(isSearched)
  for (const { contract, table, load } of await listTables(transaction, chain)) {
    const [found, selection] = [inThisBatch, covering].map((entries) => selectScopes(entries, contract, table))
    if (!found || !selection || (load?.done && !load.unreadable && load.stamp > block + MUCH_NEWER)) continue
    // Other entries may have had the true block, which lists only the rows that it changed.
    const hadItBefore = load?.stamp === block && load.deltasFrom === block
    if (!hadItBefore && !includesScopes(found, selection)) continue
    await transaction.kysely
      .deleteFrom('internal.base_rows')
      .where(ofTable(chain, { contract, table }))
      .where(inSelection(selection))
      .execute()
    await beginLoad(transaction, chain, { contract, table, selection, stamp: block, deltasFrom: block, done: true })
  }
  return sql`
    SELECT ${ROW_ID} FROM public.table_rows JOIN internal.state_loads USING (chain, contract, "table")
    WHERE chain = ${chain} AND stamp = ${block} AND deltas_from = ${block}`
}

/** For the undo of snapshots. What was known of their tables before is gone, so those are loaded anew. */
export async function dropSnapshots(transaction: Transaction, chain: string, blocks: Ranges): Promise<void> {
  await transaction.rows(sql`
    UPDATE internal.state_loads SET next_scope = '', next_key = 0
    WHERE chain = ${chain} AND stamp = deltas_from AND stamp <@ ${blocks}::int4multirange`)
}

/**
 * Takes a snapshot's state out of the deltas. Where rows rest on it, it becomes their base rows; where a later load
 * outranks it, it just goes. Neither changes any row, so none needs settling, however large the state is.
 */
export async function moveStateToBaseRows(transaction: Transaction, chain: string, block: number): Promise<void> {
  await transaction.rows(sql`
    WITH loads AS (
      SELECT contract, "table", unreadable IS NOT NULL OR deltas_from = ${block} AS rests_on_it
      FROM internal.state_loads
      WHERE chain = ${chain}
        AND (unreadable IS NOT NULL OR deltas_from > ${block} OR (stamp = ${block} AND deltas_from = ${block}))
    ), state AS (
      DELETE FROM public.table_deltas d USING loads l
      WHERE d.chain = ${chain} AND d.block_num = ${block} AND (d.contract, d."table") = (l.contract, l."table")
      RETURNING d.*, l.rests_on_it
    )
    ${upsertBaseRows(sql`FROM state WHERE present AND rests_on_it`)}`)
}

/** The contracts whose ABI is known from a snapshot, and not from the history under it. */
export async function abisKnownOnlyFrom(session: Session, chain: string, block: number): Promise<Set<string>> {
  const coverage = await Coverage.read(session, chain)
  const versions = await session.rows(sql<{ contract: string; before: { block: number; assumed: boolean } | null }>`
    SELECT contract, (
      SELECT json_build_object('block', block_num, 'assumed', global_sequence < 0) FROM internal.abi_versions
      WHERE chain = v.chain AND contract = v.contract AND (block_num, global_sequence) < (${block}, 0)
      ORDER BY block_num DESC, global_sequence DESC LIMIT 1) AS before
    FROM internal.abi_versions v
    WHERE chain = ${chain} AND block_num = ${block} AND global_sequence = ${FROM_DELTA}`)
  return new Set(
    versions
      .filter(({ contract, before }) => !coverage.unwatchedSince(contract, before ?? undefined, block).isEmpty)
      .map(({ contract }) => contract),
  )
}

/**
 * Puts the true block's ABI changes in the place of a snapshot's ABIs. One that nothing else tells is kept: as an
 * assumption, which goes when history reaches it; or as it is, for the many accounts that only '*' stands for.
 */
export async function replaceSnapshotAbis(
  transaction: Transaction,
  chain: string,
  batch: Batch,
  entries: Entry[],
): Promise<void> {
  const kept = [...(await abisKnownOnlyFrom(transaction, chain, batch.first))]
  const isNamed = (contract: string): boolean => entries.some((entry) => entry.contract === contract)
  const isSet = (contract: string): boolean => batch.abiVersions.some((version) => version.contract === contract)
  const assumed = kept.filter((contract) => batch.abisRelied.has(contract) || (isNamed(contract) && !isSet(contract)))
  const unchanged = kept.filter((contract) => !isSet(contract))
  const ofSnapshot = { chain, block_num: batch.first, global_sequence: String(FROM_DELTA) }
  await transaction.kysely
    .updateTable('internal.abi_versions')
    .set(({ ref }) => ({ global_sequence: ASSUMED, read_at: ref('block_num'), read_at_id: batch.lastId ?? null }))
    .where((eb) => eb.and(ofSnapshot))
    .where('contract', '=', anyOf(assumed))
    .execute()
  await transaction.kysely
    .deleteFrom('internal.abi_versions')
    .where((eb) => eb.and(ofSnapshot))
    .where(sql<boolean>`contract NOT IN (SELECT unnest(${unchanged}::text[]))`)
    .execute()
  await addAbiVersions(transaction, chain, batch.abiVersions)
}
