import { type PostgresPoolClient, sql } from 'kysely'
import type { Connection } from '../../postgres/connections/connection.js'
import { RepeatedStatements } from '../../postgres/connections/repeated-statements.js'
import { Session as AnySession } from '../../postgres/database.js'
import { unlessStopped } from '../../runtime/waiting.js'
import type { Database, Session } from '../database.js'
import type { ConsumerTransaction } from '../feed/consumers.js'
import type { Relations } from '../relations.js'
import type { Schema } from '../schema/schema.js'

/** One transaction, as shipgraph and a plugin each use it. */
export interface PluginTransaction {
  session: Session
  db: ConsumerTransaction
  /** Throws if a statement has failed, even if the plugin has caught the error. */
  expectUnharmed(): Promise<void>
}

export interface PluginTransactionOptions {
  /** Soon after it aborts, the transaction is cut off, whatever it waits for. */
  signal: AbortSignal
  /** Whether statements that are repeated are prepared. */
  isHurried?: boolean
}

export async function inPluginTransaction<Result>(
  database: Database,
  { signal, isHurried }: PluginTransactionOptions,
  work: (transaction: PluginTransaction) => Promise<Result>,
): Promise<Result> {
  const client = await database.pool.connect()
  const connection = client as typeof client & Connection
  const repeated = isHurried ? new RepeatedStatements(connection) : undefined
  let [isOpen, hasFailed] = [true, false]
  const query = async (text: string, values: unknown[]): Promise<unknown> => {
    if (!isOpen) throw new Error('the transaction has ended')
    try {
      return await (repeated ? repeated.run(text, values) : connection.query(text, values))
    } catch (error) {
      hasFailed = true
      throw error
    }
  }
  const borrowed = { query, release: () => {} } as PostgresPoolClient
  const session = new AnySession<Schema>({ connect: async () => borrowed, end: async () => {} })
  const expectUnharmed = async (): Promise<void> => {
    if (hasFailed) await session.rows(sql`SELECT`)
    hasFailed = false
  }
  let isCommitted = false
  try {
    const run = (): Promise<Result> =>
      session.kysely
        .withTables<Pick<Relations, keyof Relations>>()
        .transaction()
        .execute((db) => work({ session, db, expectUnharmed }))
    const result = await unlessStopped(run(), signal)
    isCommitted = true
    return result
  } finally {
    isOpen = false
    // Closing the connection also forgets what was prepared, which may be the cause of the failure.
    client.release(!isCommitted)
  }
}

const ROLL_BACK = sql`ROLLBACK TO shipgraph; RELEASE shipgraph`

/** Runs `work`, and takes back all that it did if it fails. */
export async function withSavepoint<Result>(
  session: Session,
  work: () => Promise<Result>,
  ending = sql`RELEASE shipgraph`,
): Promise<Result> {
  await session.rows(sql`SAVEPOINT shipgraph`)
  const result = await work().catch(async (error) => {
    await session.rows(ROLL_BACK)
    throw error
  })
  await session.rows(ending)
  return result
}

/** Runs `work` only to see what it gives, and takes back all that it did. */
export function tentatively<Result>(session: Session, work: () => Promise<Result>): Promise<Result> {
  return withSavepoint(session, work, ROLL_BACK)
}

/** Runs statements that the catalogue has spelt. */
export async function runStatements(session: Session, rows: { statement: string }[]): Promise<void> {
  if (rows.length > 0) await session.rows(sql.raw(rows.map(({ statement }) => statement).join('; ')))
}
