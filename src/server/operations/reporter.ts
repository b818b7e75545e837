import { withFallbackAdvice } from '../../runtime/advice.js'
import { type Problems, type Severity, withAdvice } from '../../runtime/problems.js'
import { sleep } from '../../runtime/waiting.js'
import type { ChangeListener } from '../../store/changes/change-listener.js'
import type { Database } from '../../store/database.js'
import { forgetDeadProcesses, forgetProcess, type ProcessRecord, reportProcess } from '../../store/status/processes.js'
import { CLUSTER_TASKS } from './cluster.js'

export interface ReporterOptions {
  database: Database
  changes: ChangeListener
  problems: Problems
  record: ProcessRecord
}

export const WRITING = 'writing to Postgres'
const LISTENING = 'listening for commits'
/** Those that count against Postgres, and whose names tell nothing of the set-up. */
export const POSTGRES_TASKS = [WRITING, LISTENING, ...CLUSTER_TASKS]
/** A report that has not been renewed for this long is that of a process that is dead, or cannot write. */
export const REPORT_LIFE_SECONDS = 10

const REPORT_EVERY_MS = 2000
const FAREWELL_MS = 1000

/** Copies this process's problems to Postgres until the signal aborts. The database must be migrated. */
export async function runReporter(options: ReporterOptions, signal: AbortSignal): Promise<void> {
  const { database, problems, record } = options
  const severity: Severity = record.roles.includes('indexer') ? 'Error' : 'Warning'
  const onlyReads = record.roles.every((role) => role === 'api')
  let writing: Promise<void> | undefined
  let hasRow = false

  const write = async (): Promise<void> => {
    // A report that arrives has disproved that one.
    const lasting = problems.lasting().filter(({ task }) => task !== WRITING)
    if (onlyReads && lasting.length === 0) {
      if (hasRow) await forgetProcess(database)
      hasRow = false
      return
    }
    if (!hasRow) await forgetDeadProcesses(database)
    await reportProcess(database, record, lasting)
    hasRow = true
  }

  for (; !signal.aborted; await sleep(REPORT_EVERY_MS, signal)) {
    checkListener(options)
    if (writing) {
      const advice = 'check the network to Postgres, and look in pg_stat_activity for what blocks it'
      problems.waits(WRITING, withAdvice(new Error('a write is not answered'), advice), severity)
    }
    writing ??= write()
      .then(
        () => problems.succeeded(WRITING),
        (error) => problems.failed(WRITING, error, severity),
      )
      .finally(() => {
        writing = undefined
      })
  }
  // If this fails, the report runs out by itself.
  const farewell = Promise.resolve(writing).then(() => (hasRow ? forgetProcess(database) : undefined))
  await Promise.race([farewell.catch(() => {}), sleep(FAREWELL_MS)])
}

function checkListener({ changes, problems }: ReporterOptions): void {
  const { failure } = changes
  const advice = 'set PG_LISTEN_URL to a direct connection to the primary; until then, subscriptions and feeds poll'
  if (failure === undefined) problems.succeeded(LISTENING)
  else problems.failed(LISTENING, withFallbackAdvice(failure, advice))
}
