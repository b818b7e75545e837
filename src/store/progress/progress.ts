import { type RawBuilder, sql } from 'kysely'
import { Ranges } from '../../runtime/ranges.js'
import type { Database, Session, Transaction } from '../database.js'

/** A chain's row of internal.progress, whose columns the migration explains. */
export interface Progress {
  partition_size: number
  floor: number | null
  floor_is_set: boolean
  retained_floor: number
  tip: number
  tip_id: string | null
  irreversible: number
  node_head: number
  node_irreversible: number
  wanted: Ranges
  stored: Ranges
  skipped: Ranges
  unavailable: Ranges
  snapshots: Ranges
  snapshots_with_actions: Ranges
  snapshots_known: boolean
  lower_bound: number
  next_slice: number
  reprocessed_from: number | null
  whitelist_version: number
  max_retained_blocks: number
  endpoints: object
  committed_at: Date | null
}

const RANGE_COLUMNS = ['wanted', 'stored', 'skipped', 'unavailable', 'snapshots', 'snapshots_with_actions'] as const
type ProgressRow = Omit<Progress, (typeof RANGE_COLUMNS)[number]> & Record<(typeof RANGE_COLUMNS)[number], string>

// The partition being filled has no statistics yet, so the planner is kept to the indexes. A writer
// that is paused in mid-transaction must not keep its locks for ever.
const BEGIN_WRITING = `BEGIN; SET LOCAL shipgraph.writer = on; SET LOCAL jit = off; SET LOCAL enable_seqscan = off;
  SET LOCAL work_mem = '64MB'; SET LOCAL idle_in_transaction_session_timeout = '60s'`

/** A transaction that changes chain data, and announces by itself what it touched. */
export function write<Result>(
  database: Database,
  work: (transaction: Transaction) => Promise<Result>,
): Promise<Result> {
  return database.transaction(work, BEGIN_WRITING)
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
export function readSnapshot<Result>(database: Database, work: (session: Session) => Promise<Result>): Promise<Result> {
  return database.transaction(work, 'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off')
}

export function readProgress(session: Session, chain: string): Promise<Progress> {
  return select(session, chain, sql``)
}

/** Takes the lock that puts all writers of a chain in one order, until the transaction ends. */
export function lockProgress(transaction: Transaction, chain: string): Promise<Progress> {
  return select(transaction, chain, sql`FOR NO KEY UPDATE`)
}

export async function updateProgress(session: Session, chain: string, changes: Partial<Progress>): Promise<void> {
  const assignments = Object.entries(changes).map(([column, value]) => sql`${sql.id(column)} = ${value}`)
  await session.rows(sql`UPDATE internal.progress SET ${sql.join(assignments)} WHERE chain = ${chain}`)
}

export async function raiseNodeHead(session: Session, chain: string, head: number): Promise<void> {
  await session.rows(
    sql`UPDATE internal.progress SET node_head = ${head} WHERE chain = ${chain} AND node_head < ${head}`,
  )
}

async function select(session: Session, chain: string, lock: RawBuilder<unknown>): Promise<Progress> {
  const row = await session.first(sql<ProgressRow>`SELECT * FROM internal.progress WHERE chain = ${chain} ${lock}`)
  if (!row) throw new Error(`the chain ${chain} is not in the database`)
  const ranges = Object.fromEntries(RANGE_COLUMNS.map((column) => [column, Ranges.parse(row[column])]))
  return { ...row, ...(ranges as Pick<Progress, (typeof RANGE_COLUMNS)[number]>) }
}
