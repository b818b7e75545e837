import { readdir, readFile } from 'node:fs/promises'
import { sql } from 'kysely'
import { UsageError } from '../runtime/errors.js'
import { withAdvice } from '../runtime/problems.js'
import type { Database, RawSession } from './database.js'
import { requireCreatePrivileges, withoutDefaultGrants, withReadersOf } from './grants.js'
import { splitStatements } from './statements.js'
import { limitWaitsOnWorkers } from './worker-locks.js'

const FOLDER = new URL('../../migrations/', import.meta.url)
const OLDEST_POSTGRES = 150000
const OUR_NAMES = 'chains blocks transactions actions table_rows manifests whitelists mappings api_users'.split(' ')

/** While a migration waits for a table, every later query of that table waits behind it. So it soon lets go. */
const LOCK_TIMEOUT_MS = 2000
const BEGIN_MIGRATING = `BEGIN; SET LOCAL lock_timeout = ${LOCK_TIMEOUT_MS};
  SET LOCAL idle_in_transaction_session_timeout = '30s'`

/** Whether a migration failed only because another session was in its way. It can then be tried again. */
export const isLockWait = (error: unknown): boolean =>
  ['55P03', '40P01'].includes((error as { code?: string }).code ?? '')

/** Brings the database up to date in one transaction, and returns the files that it ran. */
export async function migrate<Schema>(database: Database<Schema>): Promise<string[]> {
  const files = await migrationFiles()
  return database
    .transaction(async (transaction) => {
      // A database that is up to date needs no lock, and no more than the right to read.
      if ((await pendingOf(transaction, files)).length === 0) return []
      await transaction.rows(sql`SELECT pg_advisory_xact_lock(hashtext('shipgraph migrations'))`)
      const pending = await pendingOf(transaction, files)
      const run = async (): Promise<void> => {
        if (!(await isOurs(transaction))) await claim(transaction)
        for (const file of pending) {
          await runScript(transaction, await readFile(new URL(file, FOLDER), 'utf8'))
          await transaction.rows(sql`INSERT INTO internal.migrations (file) VALUES (${file})`)
        }
      }
      // Every process must read this table, and nobody else needs to.
      await withReadersOf(transaction, 'internal.migrations', () => withoutDefaultGrants(transaction, run))
      return pending
    }, BEGIN_MIGRATING)
    .catch((error) => {
      if (!isLockWait(error)) throw error
      error.message = `migrating waits for a lock (${error.message})`
      throw withAdvice(
        error,
        'another shipgraph may be migrating; if not, end the long transaction in pg_stat_activity',
      )
    })
}

/** Citus passes the whole text of a query on to its workers, so there each statement is sent alone. */
export async function runScript(transaction: RawSession, script: string): Promise<void> {
  const isOnCitus = await transaction.first(sql`SELECT FROM pg_extension WHERE extname = 'citus'`)
  if (isOnCitus) await limitWaitsOnWorkers(transaction, LOCK_TIMEOUT_MS)
  for (const text of isOnCitus ? splitStatements(script) : [script]) await transaction.rows(sql.raw(text))
}

/** The tables and views that the migrations make in the schema `public`, with that prefix. */
export async function publicRelations(): Promise<string[]> {
  const texts = await Promise.all((await migrationFiles()).map((file) => readFile(new URL(file, FOLDER), 'utf8')))
  return texts.flatMap((text) => text.match(/(?<=CREATE (?:TABLE|VIEW) )public\.\w+/g) ?? [])
}

async function migrationFiles(): Promise<string[]> {
  return (await readdir(FOLDER)).filter((file) => /^\d+-.*\.sql$/.test(file)).sort()
}

async function isOurs(session: RawSession): Promise<boolean> {
  const found = await session.first(
    sql`SELECT FROM pg_tables WHERE schemaname = 'internal' AND tablename = 'migrations'`,
  )
  return found !== undefined
}

async function pendingOf(session: RawSession, files: string[]): Promise<string[]> {
  if (!(await isOurs(session))) return files
  // Without the right to use `public`, later statements would only say that its tables do not exist.
  await session.rows(sql`SELECT to_regclass('public.chains')`)
  const rows = await session.rows(sql<{ file: string }>`SELECT file FROM internal.migrations ORDER BY file`)
  const applied = rows.map((row) => row.file)
  const unknown = applied.find((file) => !files.includes(file))
  if (unknown) {
    throw new UsageError(`the database was migrated by a newer shipgraph (it has ${unknown}): upgrade this program`)
  }
  return files.filter((file) => !applied.includes(file))
}

async function claim(session: RawSession): Promise<void> {
  await refuseUnfitDatabase(session)
  await requireCreatePrivileges(session)
  await session.rows(sql`
    CREATE SCHEMA IF NOT EXISTS internal;
    CREATE TABLE internal.migrations (file text PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now())`)
}

async function refuseUnfitDatabase(session: RawSession): Promise<void> {
  const found = await session.first(sql<{ version: number; encoding: string; taken: string[] }>`
    SELECT current_setting('server_version_num')::integer AS version, current_setting('server_encoding') AS encoding,
      ARRAY(SELECT name FROM unnest(${OUR_NAMES}::text[]) name
        WHERE name IN (SELECT relname FROM pg_class WHERE relnamespace = to_regnamespace('public'))) AS taken`)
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
