import { type QueryExecutor, sql, type Transaction } from 'kysely'
import type { Database, Session } from '../database.js'
import type { Relations } from '../relations.js'
import type { Row, Schema } from '../schema/schema.js'
import { readCursor } from './cursor.js'

/** The transaction in which a consumer takes an event and its cursor moves. Plugins know it by `Relations` alone. */
export type ConsumerTransaction = Transaction<Schema & Relations>

export type ConsumerId = Pick<Row<'internal.consumers'>, 'chain' | 'name'>

export function inConsumerTransaction<Result>(
  database: Database,
  work: (transaction: ConsumerTransaction) => Promise<Result>,
): Promise<Result> {
  return database.kysely
    .withTables<Pick<Relations, keyof Relations>>()
    .transaction()
    .execute(async (transaction) => {
      const result = await work(transaction)
      // Postgres answers COMMIT with a silent rollback if a statement has failed, and a plugin may have caught that.
      await sql`SELECT`.execute(transaction)
      return result
    })
}

/** For a plugin's queries that belong to no transaction. */
export const executorOf = (database: Database): QueryExecutor => database.kysely.getExecutor()

/** Locks the consumer's row and returns it. A new consumer gets one. */
export function openConsumer(
  transaction: ConsumerTransaction,
  { chain, name }: ConsumerId,
): Promise<Row<'internal.consumers'>> {
  return transaction
    .insertInto('internal.consumers')
    .values({ chain, name })
    .onConflict((conflict) => conflict.columns(['chain', 'name']).doUpdateSet({ name }))
    .returningAll()
    .executeTakeFirstOrThrow()
}

/** Notes, in a commit of its own, an event whose effects a rollback would not undo. */
export async function markInDoubt(
  database: Database,
  { chain, name }: ConsumerId,
  serial: number,
  event: object,
): Promise<void> {
  await database.kysely
    .updateTable('internal.consumers')
    .set({ in_doubt: JSON.stringify(event) })
    .where((eb) => eb.and({ chain, name, events: String(serial) }))
    .execute()
}

/** False, with nothing changed, unless the consumer has taken just `serial` events so far. */
export async function moveCursor(
  transaction: ConsumerTransaction,
  { chain, name }: ConsumerId,
  serial: number,
  cursor: string,
): Promise<boolean> {
  const { numUpdatedRows } = await transaction
    .updateTable('internal.consumers')
    .set((eb) => ({ cursor, events: eb('events', '+', '1'), in_doubt: null }))
    .where((eb) => eb.and({ chain, name, events: String(serial) }))
    .executeTakeFirstOrThrow()
  return numUpdatedRows > 0
}

/** What tells this run of a consumer from those before its cursor was deleted. Null for a run of version 0.1.0. */
export async function readConsumerRun(
  transaction: ConsumerTransaction,
  chain: string,
  name: string,
): Promise<string | null> {
  const row = await transaction
    .selectFrom('internal.consumers')
    .select('run')
    .where((eb) => eb.and({ chain, name }))
    .executeTakeFirst()
  if (!row) throw new Error(`internal.consumers has no row for ${name}`)
  return row.run
}

/** The lowest block that some consumer has yet to take, or Infinity. One that has no cursor yet will want them all. */
export async function firstBlockForConsumers(session: Session, chain: string): Promise<number> {
  const consumers = await session.rows(sql<{ cursor: string | null }>`
    SELECT cursor FROM (SELECT name, cursor FROM internal.consumers WHERE chain = ${chain}) known
    FULL JOIN (SELECT unnest(consumers) AS name FROM internal.processes WHERE chain = ${chain}) configured
      USING (name)`)
  return Math.min(...consumers.map(({ cursor }) => (cursor ? readCursor(chain, cursor).num + 1 : 1)))
}
