import { sql } from 'kysely'
import { Ranges } from '../../runtime/ranges.js'
import { announce } from '../changes/changes.js'
import type { Database, Session, Transaction } from '../database.js'
import { Coverage } from '../gaps/coverage.js'
import { FROM_DELTA } from '../history/abi-versions.js'
import { readSnapshot, updateProgress, writeLocked } from '../progress/progress.js'
import { listLoads, ofTable, updateLoad } from './state-loads.js'
import { ROW_ID, settleRows } from './table-rows.js'

interface Candidate {
  contract: string
  block: number
  before: { block: number; assumed: boolean } | null
  isSameAbi: boolean
}

/**
 * Format 1 stored a whole state as an ordinary block if it came with its actions. This records the blocks that may be
 * such as snapshots, once for a chain. Taking a true block for one loses nothing: it is fetched again, and if no
 * endpoint has it, the rows are read over RPC.
 */
export async function recordUnnoticedSnapshots(database: Database, chain: string): Promise<Ranges> {
  const suspected = await readSnapshot(database, (session) => findSuspects(session, chain))
  return writeLocked(database, chain, async (transaction, progress) => {
    if (progress.snapshots_known) return Ranges.NONE
    const found = suspected.intersect(progress.stored).minus(progress.snapshots)
    await updateProgress(transaction, chain, {
      snapshots: progress.snapshots.plus(found),
      snapshots_with_actions: progress.snapshots_with_actions.plus(found),
      snapshots_known: true,
    })
    if (found.isEmpty) return found
    await distrustDeltasUnder(transaction, chain, found)
    return found
  })
}

/**
 * Deltas outrank a later load's rows only as an unbroken run. A snapshot breaks it, since it hides a block's deletes.
 */
async function distrustDeltasUnder(transaction: Transaction, chain: string, snapshots: Ranges): Promise<void> {
  for (const load of await listLoads(transaction, chain)) {
    const block = snapshots.within(load.deltasFrom + 1, load.stamp).last
    if (block === undefined) continue
    await updateLoad(transaction, load, { deltas_from: block })
    const older = sql`FROM public.table_rows WHERE ${ofTable(chain, load)} AND block_num < ${block}`
    await announce(transaction, { chain, rows: await settleRows(transaction, chain, sql`SELECT ${ROW_ID} ${older}`) })
  }
}

/** A whole state lists every account, so it left ABI versions that no action set. It also has no delete. */
async function findSuspects(session: Session, chain: string): Promise<Ranges> {
  const coverage = await Coverage.read(session, chain)
  const candidates = await session.rows(sql<Candidate>`
    SELECT contract, block_num AS block, before, coalesce(abi_hash = hash_before, false) AS "isSameAbi"
    FROM (
      SELECT contract, block_num, global_sequence, abi_hash, length(raw) AS size,
        lag(abi_hash) OVER in_order AS hash_before,
        lag(json_build_object('block', block_num, 'assumed', global_sequence < 0)) OVER in_order AS before
      FROM internal.abi_versions WHERE chain = ${chain}
      WINDOW in_order AS (PARTITION BY contract ORDER BY block_num, global_sequence)
    ) v
    -- A new account's first version is an empty one.
    WHERE global_sequence = ${FROM_DELTA} AND block_num > 2 AND (size > 0 OR before ->> 'assumed' = 'false')
      AND NOT block_num <@ ${coverage.progress.snapshots}::int4multirange`)
  const suspects = new Set<number>()
  for (const candidate of candidates) {
    const { contract, block, before, isSameAbi } = candidate
    if (suspects.has(block) || (await hasDeletes(session, chain, block))) continue
    // Where traces are not read, every setabi leaves such a version too.
    const isKnownChange = !before?.assumed && coverage.unwatchedSince(contract, before ?? undefined, block).isEmpty
    if (isSameAbi || (!isKnownChange && (await listsMostRows(session, chain, candidate)))) suspects.add(block)
  }
  return Ranges.ofBlocks([...suspects])
}

const hasDeletes = async (session: Session, chain: string, block: number): Promise<boolean> =>
  undefined !==
  (await session.first(sql`
    SELECT 1 FROM public.table_deltas WHERE chain = ${chain} AND block_num = ${block} AND NOT present LIMIT 1`))

/** Whether the block has more rows of the contract than there are older rows that it passes over. */
async function listsMostRows(session: Session, chain: string, { contract, block }: Candidate): Promise<boolean> {
  const ofContract = sql`chain = ${chain} AND contract = ${contract}`
  const listed = await session.first(sql<{ count: string }>`
    SELECT count(*) FROM public.table_deltas WHERE ${ofContract} AND block_num = ${block}`)
  const older = await session.first(sql<{ count: string }>`
    SELECT count(*)
    FROM (SELECT FROM public.table_rows WHERE ${ofContract} AND block_num < ${block} LIMIT ${listed?.count}) r`)
  return Number(listed?.count) > Number(older?.count)
}
