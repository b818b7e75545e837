import { type Transaction as KyselyTransaction, type PostgresPoolClient, sql } from 'kysely'
import { Session } from '../../postgres/database.js'
import type { Database } from '../database.js'
import type { Schema } from '../schema/schema.js'
import { type AppTable, readAppTablesIn } from './catalog.js'

export type Setup = (db: KyselyTransaction<Schema>) => Promise<void>

/** The tables of `app` as they would be after some plugins' `setup`. Nothing that those do is kept. */
export async function previewAppTables(database: Database, setups: Setup[]): Promise<AppTable[]> {
  const client = await database.pool.connect()
  const borrowed = { query: client.query, release: () => {} } as PostgresPoolClient
  const session = new Session<Schema>({ connect: async () => borrowed, end: async () => {} })
  try {
    const transaction = await session.kysely.startTransaction().execute()
    await session.rows(sql`SET LOCAL search_path = app, public; SET LOCAL statement_timeout = '30s'`)
    for (const setup of setups) await setup(transaction)
    await session.rows(sql`SET LOCAL search_path = public; SET LOCAL jit = off`)
    return await readAppTablesIn(session)
  } finally {
    // Closing the connection rolls it all back.
    client.release(true)
  }
}
