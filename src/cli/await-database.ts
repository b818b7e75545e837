import { unsafeGrants } from '../postgres/grants.js'
import { isLockWait, migrate, publicRelations } from '../postgres/migrations.js'
import { messageOf, UsageError } from '../runtime/errors.js'
import type { Logger } from '../runtime/log.js'
import type { Problems } from '../runtime/problems.js'
import { printable, publicDatabaseUrl } from '../runtime/redact.js'
import { Backoff } from '../runtime/waiting.js'
import { listAppTables } from '../store/app/catalog.js'
import type { Database } from '../store/database.js'

const TASK = 'opening the database'
/** How long even a command that waits for nothing else waits for a lock. Another process may be migrating. */
const LOCK_PATIENCE_MS = 60_000

/** A wrong password, user or database will not come right by waiting. */
const REFUSALS = ['28P01', '28000', '3D000', '42501']
/** Nor will these, which the driver reports without a code of Postgres. */
const DRIVER_REFUSALS = /^SASL: |does not support SSL|certificate|^SECURITY WARNING|sslnegotiation|SSL required/

/** A command may ask for its database several times. */
const warnedOf = new WeakSet<Database>()

/** Migrates the database. If Postgres is down, this waits for it that long. */
export async function awaitDatabase(
  database: Database,
  patienceMs: number,
  { log, problems, signal }: { log: Logger; problems: Problems; signal: AbortSignal },
): Promise<void> {
  const [backoff, startedAt] = [new Backoff(100, 2000), Date.now()]
  for (let logged = ''; ; ) {
    try {
      const migrated = await migrate(database)
      for (const file of migrated) log.debug(`migrated: ${file}`)
      if (migrated.includes('0017-app-schema.sql')) await warnOfAppTables(database, log)
      if (!warnedOf.has(database)) await warnOfGrants(database, log)
      return problems.succeeded(TASK)
    } catch (error) {
      if (error instanceof UsageError) throw error
      const { advice } = error as { advice?: string }
      const problem = `Postgres at ${publicDatabaseUrl(database.url)}: ${messageOf(error)}`
      if (isRefusal(error)) throw new UsageError(`${problem}: ${advice ?? 'check PG_DATABASE_URL'}`)
      const told = advice ? `${problem}: ${advice}` : problem
      if (Date.now() - startedAt >= Math.max(patienceMs, isLockWait(error) ? LOCK_PATIENCE_MS : 0))
        throw new Error(told)
      problems.failed(TASK, error, 'Error')
      if (told !== logged) log.warn(`${told}; waiting for it`)
      logged = told
      await backoff.wait(signal)
      signal.throwIfAborted()
    }
  }
}

/** The only files that are opened on the way are those that the URL names, such as sslrootcert. */
function isRefusal(error: unknown): boolean {
  const { code = '', syscall } = error as NodeJS.ErrnoException
  const isBadFile = ['ENOENT', 'EACCES', 'EISDIR'].includes(code) && syscall !== 'connect'
  return REFUSALS.includes(code) || isBadFile || DRIVER_REFUSALS.test(messageOf(error))
}

/** Tables that were in `app` before shipgraph served that schema may never have been meant for the public. */
async function warnOfAppTables(database: Database, log: Logger): Promise<void> {
  const names = await listAppTables(database)
  if (names.length === 0) return
  log.warn(
    `this database already has a schema app, and GraphQL now serves all of it that its role may read: ` +
      `${printable(names.join(', '))}. Move what is private to another schema`,
  )
}

async function warnOfGrants(database: Database, log: Logger): Promise<void> {
  for (const { role, writes, revoke } of await unsafeGrants(database, await publicRelations())) {
    const can = writes ? "change shipgraph's tables" : 'read the hashes of the API keys'
    log.warn(`the Postgres role ${role} can ${can}; unless you mean it to, run: ${revoke}`)
  }
  warnedOf.add(database)
}
