import { untilInStep } from '../../postgres/sharding.js'
import { Ranges } from '../../runtime/ranges.js'
import type { Database, Session, Transaction } from '../database.js'
import type { Row } from '../schema/schema.js'
import { afterRecovery, markShards, onceLocked } from '../shards/marks.js'

const RANGE_COLUMNS = [
  'wanted',
  'stored',
  'skipped',
  'unavailable',
  'snapshots',
  'snapshots_with_actions',
  'without_receipts',
  'without_deltas',
  'folded',
  'measured',
] as const
type RangeColumns = Record<(typeof RANGE_COLUMNS)[number], Ranges>

/** A chain's row of internal.progress, whose columns the migration explains. */
export interface Progress extends Omit<Row<'internal.progress'>, 'chain' | keyof RangeColumns>, RangeColumns {}

// The partition being filled has no statistics yet, so the planner is kept to the indexes. A writer
// that is paused in mid-transaction must not keep its locks for ever.
const BEGIN_WRITING = `BEGIN; SET LOCAL shipgraph.writer = on; SET LOCAL shipgraph.lists_deletes = on;
  SET LOCAL jit = off; SET LOCAL enable_seqscan = off; SET LOCAL work_mem = '64MB';
  SET LOCAL idle_in_transaction_session_timeout = '60s'`

/** A transaction that changes chain data, and announces by itself what it touched. */
export function write<Result>(
  database: Database,
  work: (transaction: Transaction) => Promise<Result>,
): Promise<Result> {
  const marked = async (transaction: Transaction): Promise<Result> => {
    const result = await work(transaction)
    await markShards(transaction)
    return result
  }
  return afterRecovery(database, () => database.transaction(marked, BEGIN_WRITING, { onHistory: true }))
}

/** Like `write`, holding the chain's lock from the start. */
export function writeLocked<Result>(
  database: Database,
  chain: string,
  work: (transaction: Transaction, progress: Progress) => Promise<Result>,
): Promise<Result> {
  return write(database, async (transaction) => work(transaction, await lockProgress(transaction, chain)))
}

/** A transaction whose statements all see one state of the database. */
export function readSnapshot<Result>(
  database: Database,
  work: (session: Transaction) => Promise<Result>,
): Promise<Result> {
  const begin = 'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off'
  return untilInStep(() => database.transaction(work, begin, { onHistory: true }))
}

export async function hasBlocks(session: Session, chain: string): Promise<boolean> {
  const row = await session.kysely
    .selectFrom('internal.progress')
    .select('tip')
    .where('chain', '=', chain)
    .executeTakeFirst()
  return Boolean(row?.tip)
}

export function readProgress(session: Session, chain: string): Promise<Progress> {
  return select(session, chain, { lock: false })
}

/** Takes the lock that puts all writers of a chain in one order, until the transaction ends. */
export async function lockProgress(transaction: Transaction, chain: string): Promise<Progress> {
  const progress = await select(transaction, chain, { lock: true })
  await onceLocked(transaction, chain)
  return progress
}

export async function updateProgress(session: Session, chain: string, changes: Partial<Progress>): Promise<void> {
  await session.kysely.updateTable('internal.progress').set(changes).where('chain', '=', chain).execute()
}

export async function raiseNodeHead(session: Session, chain: string, head: number): Promise<void> {
  await session.kysely
    .updateTable('internal.progress')
    .set({ node_head: head })
    .where('chain', '=', chain)
    .where('node_head', '<', head)
    .execute()
}

async function select(session: Session, chain: string, { lock }: { lock: boolean }): Promise<Progress> {
  const query = session.kysely.selectFrom('internal.progress').selectAll().where('chain', '=', chain)
  const row = await (lock ? query.forNoKeyUpdate() : query).executeTakeFirst()
  if (!row) throw new Error(`the chain ${chain} is not in the database`)
  const ranges = Object.fromEntries(RANGE_COLUMNS.map((column) => [column, Ranges.parse(row[column])]))
  return { ...row, ...(ranges as RangeColumns) }
}
