import { type RawBuilder, sql } from 'kysely'
import type pg from 'pg'
import { isWorkerAway } from '../../../postgres/connections/lost-workers.js'
import { limitWaitsOnWorkers } from '../../../postgres/worker-locks.js'
import type { Database, Session, Transaction } from '../../database.js'
import { PARTITIONED } from '../../partitions/partitions.js'

/** The schemas that exist while a conversion is under way. */
export const WORK = 'shipgraph_conversion'
/** It has the distributed tables, and in the end takes the name `partitions`. */
export const STAGED = 'shipgraph_staged'
/** What `partitions` is called from then on. */
export const RETIRED = 'shipgraph_retired'

/** All that is distributed. */
export const TABLES = [
  ...PARTITIONED,
  { schema: 'internal', name: 'shards' },
  { schema: 'internal', name: 'shard_marks' },
] as const

export const oidsOf = (tables: readonly { schema: string; name: string }[]): RawBuilder<unknown> =>
  sql`${tables.map(({ schema, name }) => `${schema}.${name}`)}::regclass[]`

/** For a FROM: each table of history, and all under it. Unlike pg_partition_tree, it locks none of them. */
export const TREE = sql`(
  WITH RECURSIVE tree (id, root, depth) AS (
    SELECT oid, relname, 0 FROM pg_class WHERE oid = ANY (${oidsOf(TABLES)})
    UNION ALL SELECT inhrelid, root, depth + 1 FROM tree JOIN pg_inherits ON inhparent = id)
  SELECT * FROM tree) tree`

/** Whoever comes later queues behind a wait for a lock. */
export const LOCK_WAIT_MS = 3000
// With this search path, Postgres writes each name with its schema.
const BEGIN_STEP = `SET LOCAL search_path = pg_catalog; SET LOCAL jit = off; SET LOCAL lock_timeout = ${LOCK_WAIT_MS};
  SET LOCAL idle_in_transaction_session_timeout = '30s'; SET LOCAL shipgraph.writer = on;
  SET LOCAL citus.multi_shard_modify_mode = sequential; SET LOCAL citus.shard_replication_factor = 1;
  SET LOCAL citus.enable_schema_based_sharding = off; SET LOCAL citus.use_citus_managed_tables = off`

export interface StepOptions {
  isolation?: 'READ COMMITTED' | 'REPEATABLE READ'
  lockWaitMs?: number
}

/** One transaction of a conversion. It waits for that of a run which was killed, and which Postgres still works on. */
export function step<Result>(
  database: Database,
  work: (transaction: Transaction) => Promise<Result>,
  { isolation = 'READ COMMITTED', lockWaitMs = LOCK_WAIT_MS }: StepOptions = {},
): Promise<Result> {
  const lock = `SELECT pg_advisory_xact_lock(hashtext('shipgraph conversion step'))`
  const limited = async (transaction: Transaction): Promise<Result> => {
    await limitWaitsOnWorkers(transaction, lockWaitMs)
    return work(transaction)
  }
  return database.transaction(limited, `BEGIN ISOLATION LEVEL ${isolation}; ${BEGIN_STEP}; ${lock}`)
}

function lacksTable(error: unknown, place: 'here' | 'worker'): boolean {
  const { code, where = '' } = error as pg.DatabaseError
  return code === '42P01' && where.includes('while executing command on') === (place === 'worker')
}

/** Whether a table is gone, as after retention has dropped a partition. */
export const isDropped = (error: unknown): boolean => lacksTable(error, 'here')

/** Whether a worker is away, or died in the commit that made or moved a table, and has yet to recover that. */
export const awaitsWorker = (error: unknown): boolean => isWorkerAway(error) || lacksTable(error, 'worker')

/** Ends what a crash has left prepared on those workers that answer. */
export async function recoverSteps(database: Database): Promise<void> {
  await database.rows(sql`SELECT internal.recover_shards()`).catch((error) => {
    if (!isWorkerAway(error)) throw error
  })
}

export async function listStatements(session: Session, select: RawBuilder<unknown>): Promise<string[]> {
  const rows = await session.rows(sql<{ text: string }>`SELECT text FROM (${select}) statements (text)`)
  return rows.map(({ text }) => text)
}

/** Each is sent alone, since Citus may pass on to the workers all the text that it came in. */
export async function runEach(session: Session, statements: string[]): Promise<void> {
  for (const statement of statements) await session.rows(sql.raw(statement))
}

/** Runs the statements that a SELECT gives. */
export const runListed = async (session: Session, select: RawBuilder<unknown>): Promise<void> =>
  runEach(session, await listStatements(session, select))

export async function hasSchema(session: Session, name: string): Promise<boolean> {
  return (await session.first(sql`SELECT FROM pg_namespace WHERE nspname = ${name}`)) !== undefined
}
