import { readdir, readFile } from 'node:fs/promises'
import { sql } from 'kysely'
import { UsageError } from '../runtime/errors.js'
import type { Database, Session } from './database.js'

const FOLDER = new URL('../../migrations/', import.meta.url)
const OLDEST_POSTGRES = 150000

/** Brings the database up to date in one transaction, and returns the files that it ran. */
export async function migrate(database: Database): Promise<string[]> {
  const files = (await readdir(FOLDER)).filter((file) => /^\d+-.*\.sql$/.test(file)).sort()
  return database.transaction(async (transaction) => {
    await transaction.rows(sql`SELECT pg_advisory_xact_lock(hashtext('shipgraph migrations'))`)
    const applied = await appliedMigrations(transaction)
    const unknown = applied.find((file) => !files.includes(file))
    if (unknown) {
      throw new UsageError(`the database was migrated by a newer shipgraph (it has ${unknown}): upgrade this program`)
    }
    const pending = files.filter((file) => !applied.includes(file))
    for (const file of pending) {
      await transaction.rows(sql.raw(await readFile(new URL(file, FOLDER), 'utf8')))
      await transaction.rows(sql`INSERT INTO internal.migrations (file) VALUES (${file})`)
    }
    return pending
  })
}

async function appliedMigrations(session: Session): Promise<string[]> {
  const ours = await session.first(
    sql`SELECT FROM pg_tables WHERE schemaname = 'internal' AND tablename = 'migrations'`,
  )
  if (!ours) {
    await refuseUnfitDatabase(session)
    await session.rows(sql`
      CREATE SCHEMA IF NOT EXISTS internal;
      CREATE TABLE internal.migrations (file text PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now())`)
  }
  const rows = await session.rows(sql<{ file: string }>`SELECT file FROM internal.migrations ORDER BY file`)
  return rows.map((row) => row.file)
}

async function refuseUnfitDatabase(session: Session): Promise<void> {
  const found = await session.first(sql<{ version: number; encoding: string; taken: string[] }>`
    SELECT current_setting('server_version_num')::integer AS version, current_setting('server_encoding') AS encoding,
      ARRAY(SELECT name FROM unnest('{chains,blocks,transactions,actions,table_rows,manifests,whitelists,mappings,api_users}'::text[]) name
            WHERE to_regclass('public.' || name) IS NOT NULL) AS taken`)
  if (!found) return
  if (found.taken.includes('chains') || found.taken.includes('table_rows')) {
    throw new UsageError(
      'PG_DATABASE_URL points at a ChainGraph database, which was left as it is: give shipgraph an empty database, ' +
        'then run `shipgraph import-chaingraph` with this one',
    )
  }
  if (found.taken.length > 0) {
    throw new UsageError(`PG_DATABASE_URL already has ${found.taken.join(', ')}: give shipgraph an empty database`)
  }
  if (found.version < OLDEST_POSTGRES) throw new UsageError('PG_DATABASE_URL must be Postgres 15 or later')
  if (found.encoding !== 'UTF8') {
    throw new UsageError(`PG_DATABASE_URL has the encoding ${found.encoding}: create the database with ENCODING 'UTF8'`)
  }
}
