import { sql } from 'kysely'
import type { Problem } from '../../runtime/problems.js'
import type { Database } from '../database.js'

/** What a process is set up to do. */
export interface ProcessRecord {
  chain: string
  host: string
  roles: string[]
  irreversible_only: boolean
  consumers: string[]
}

const CONNECTED = sql`SELECT application_name FROM pg_stat_activity WHERE application_name IS NOT NULL`

export async function reportProcess(database: Database, record: ProcessRecord, problems: Problem[]): Promise<void> {
  const { chain, host, roles, irreversible_only, consumers } = record
  await database.kysely
    .insertInto('internal.processes')
    .values({
      name: database.name,
      chain,
      host,
      roles,
      irreversible_only,
      consumers,
      problems: JSON.stringify(problems),
    })
    .onConflict((conflict) =>
      conflict
        .column('name')
        .doUpdateSet(({ ref, fn }) => ({ problems: ref('excluded.problems'), reported_at: fn<Date>('now') })),
    )
    .execute()
}

export async function forgetProcess(database: Database): Promise<void> {
  await database.kysely.deleteFrom('internal.processes').where('name', '=', database.name).execute()
}

/** A process that is killed leaves its row behind. */
export async function forgetDeadProcesses(database: Database): Promise<void> {
  await database.rows(sql`
    DELETE FROM internal.processes WHERE reported_at < now() - interval '1 minute' AND name NOT IN (${CONNECTED})`)
}
