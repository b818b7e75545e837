import { sql } from 'kysely'
import { messageOf, UsageError } from '../runtime/errors.js'
import type { Logger } from '../runtime/log.js'
import type { Problems } from '../runtime/problems.js'
import { publicDatabaseUrl } from '../runtime/redact.js'
import { Backoff } from '../runtime/waiting.js'
import type { Database } from '../store/database.js'
import { migrate } from '../store/migrations.js'

/** A wrong password, user or database will not come right by waiting. */
const REFUSALS = ['28P01', '28000', '3D000', '42501']
/** Nor will these, which the driver reports without a code. */
const DRIVER_REFUSALS = /^SASL: |does not support SSL|certificate/

/** Migrates the database. If Postgres is down, this waits for it that long. */
export async function awaitDatabase(
  database: Database,
  patienceMs: number,
  { log, signal }: { log: Logger; problems: Problems; signal: AbortSignal },
): Promise<void> {
  const [backoff, deadline] = [new Backoff(100, 2000), Date.now() + patienceMs]
  for (let warned = false; ; warned = true) {
    try {
      await database.rows(sql`SELECT`)
      for (const file of await migrate(database)) log.debug(`migrated: ${file}`)
      return
    } catch (error) {
      if (error instanceof UsageError) throw error
      const problem = `Postgres at ${publicDatabaseUrl(database.url)}: ${messageOf(error)}`
      if (REFUSALS.includes((error as { code?: string }).code ?? '') || DRIVER_REFUSALS.test(messageOf(error)))
        throw new UsageError(`${problem}: check PG_DATABASE_URL`)
      if (Date.now() >= deadline) throw new Error(problem)
      if (!warned) log.warn(`${problem}; waiting for it`)
      await backoff.wait(signal)
      signal.throwIfAborted()
    }
  }
}
