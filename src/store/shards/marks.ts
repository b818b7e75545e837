// How the invariants hold when history lies on other servers.
//
// The problem: Citus has no common snapshot. A commit shows on the coordinator first, and then on one worker after
// another. If a worker dies meanwhile, COMMIT only warns, and its part shows once the transaction has been recovered.
//
// The idea: every commit that changes a chain's history counts itself, on the coordinator and in every shard. That
// count is the shard's mark, and tells exactly which commits the shard has.
// - A writer that has taken the chain's lock waits until every shard has the last commit.
// - What says that blocks are stored is committed in a later step than their rows, and so after that wait.
// - A reader's statement fails on a shard whose mark differs from that in the reader's snapshot of the coordinator,
//   and the read runs again (internal.on_shards). A shard keeps its snapshot, so a long read is not disturbed.
// - New blocks come too often for that. They are written above the tip, where no reader looks, and need no new
//   `revision`.
//
// What must stay true: history changes only under the chain's lock, in a transaction of `write`.

import { sql } from 'kysely'
import { wasSharded } from '../../postgres/sharding.js'
import { withAdvice } from '../../runtime/problems.js'
import { Backoff } from '../../runtime/waiting.js'
import type { Database, Session, Transaction } from '../database.js'
import { PARTITIONED_NAMES } from '../partitions/partitions.js'

/** A living worker is a few milliseconds behind the coordinator. */
const PATIENCE_MS = 2000
const RESTORE = 'restore all nodes to one point'

const lockedChains = new WeakMap<Session, string>()
/** The pools whose last write went well. */
const unharmed = new WeakSet<Database>()

/** Waits until every shard, if there are any, has all that was committed to the chain's history. */
export async function awaitShards(transaction: Transaction, chain: string): Promise<void> {
  if (transaction.isSharded) await awaitMarks(transaction, chain)
}

/** The same, where history is known to be sharded. */
export async function awaitMarks(session: Session, chain: string): Promise<void> {
  const due = await session.first(sql<{ commits: string; shards: number }>`
    SELECT coalesce((SELECT commits FROM internal.history_marks WHERE chain = ${chain}), 0) AS commits,
      shard_count AS shards
    FROM internal.sharded`)
  const [commits, shards] = [Number(due?.commits), Number(due?.shards)]
  const deadline = performance.now() + PATIENCE_MS
  for (const backoff = new Backoff(2, 100); ; await backoff.wait()) {
    const marks = await session.rows(sql<{ commits: string }>`
      SELECT commits FROM internal.shard_marks WHERE chain = ${chain}`)
    if (lockedChains.has(session) && marks.some((mark) => Number(mark.commits) > commits))
      throw withAdvice(new Error('a shard has commits that the coordinator has lost'), RESTORE)
    const lacking = commits === 0 ? 0 : shards - marks.filter((mark) => Number(mark.commits) >= commits).length
    if (lacking <= 0) return
    if (performance.now() < deadline) continue
    throw withAdvice(
      new Error(`${lacking} of ${shards} shards lack the last commit, as after the crash of a worker`),
      `this ends by itself within citus.recover_2pc_interval; if not, a worker has lost data: ${RESTORE}`,
    )
  }
}

/** Follows the taking of a chain's lock. */
export function onceLocked(transaction: Transaction, chain: string): Promise<void> {
  lockedChains.set(transaction, chain)
  return awaitShards(transaction, chain)
}

/**
 * Ends a step that may have changed history. With `unstoredTo`, it has only added blocks above the tip, up to that
 * one.
 */
export async function markShards(transaction: Transaction, unstoredTo?: number): Promise<void> {
  if (!transaction.isSharded) return
  const chain = lockedChains.get(transaction)
  lockedChains.delete(transaction)
  // Postgres knows what was written, so no writer can forget to say.
  const hasWritten = await transaction.first(sql`
    SELECT FROM pg_locks
    WHERE pid = pg_backend_pid() AND mode = 'RowExclusiveLock'
      AND relation = ANY (${PARTITIONED_NAMES}::regclass[]) LIMIT 1`)
  if (!hasWritten) return
  if (chain === undefined) throw new TypeError("history was changed without its chain's lock")
  const mark = await transaction.first(sql<{ commits: string; revision: string; unstored_to: number }>`
    INSERT INTO internal.history_marks AS mark
    VALUES (${chain}, 1, ${Number(unstoredTo === undefined)}, ${unstoredTo ?? 0})
    ON CONFLICT (chain) DO UPDATE SET commits = mark.commits + 1, revision = mark.revision + excluded.revision,
      unstored_to = greatest(mark.unstored_to, excluded.unstored_to)
    RETURNING commits, revision, unstored_to`)
  await transaction.rows(sql`
    INSERT INTO internal.shard_marks
    SELECT block_num, ${chain}, ${mark?.commits}, ${mark?.revision}, ${mark?.unstored_to} FROM internal.shards
    ON CONFLICT (block_num, chain) DO UPDATE
    SET commits = excluded.commits, revision = excluded.revision, unstored_to = excluded.unstored_to`)
}

/** Commits what has been done so far, which lets go of the chain's lock. */
export async function nextStep(transaction: Transaction, unstoredTo?: number): Promise<void> {
  await markShards(transaction, unstoredTo)
  await transaction.commitSoFar()
}

interface Unstored {
  /** The last block that has been written above the tip, or 0. */
  last: number
  /** That of the blocks under the tip. */
  revision: string
}

/** From now on, the blocks above the tip count as stored or deleted. */
export async function takeUnstored(transaction: Transaction, chain: string): Promise<Unstored> {
  const taken = await transaction.first(sql<Unstored>`
    WITH cleared AS (UPDATE internal.history_marks SET unstored_to = 0 WHERE chain = ${chain} AND unstored_to > 0)
    SELECT unstored_to AS last, revision FROM internal.history_marks WHERE chain = ${chain}`)
  return taken ?? { last: 0, revision: '0' }
}

/**
 * Runs a write. A worker that crashed may hold a transaction that is only prepared, with its locks. Citus looks for
 * those once a minute, so at first and after a failure it is asked to do that now.
 */
export async function afterRecovery<Result>(database: Database, write: () => Promise<Result>): Promise<Result> {
  if (!unharmed.has(database) && (await wasSharded(database.pool)))
    await database.rows(sql`SELECT internal.recover_shards()`)
  unharmed.add(database)
  return write().catch((error) => {
    unharmed.delete(database)
    throw error
  })
}
