import { ALLOW_WRITES } from '../../runtime/advice.js'
import type { Problem } from '../../runtime/problems.js'
import { readCursor } from '../../store/feed/cursor.js'
import { rebuildOf } from '../../store/plugins/builds.js'
import type { ProcessReport, Reports, Vitals } from '../../store/status/vitals.js'
import { REPORT_LIFE_SECONDS, WRITING } from './reporter.js'

export interface ShownProblem extends Problem {
  /** Where the task runs, if that is known to be another process. */
  host?: string
}

export interface ConsumerPlace {
  /** The last block that it has passed. */
  last_block: number | null
  /** How far that is under the stored tip. */
  lag_blocks: number
  /** Only a plugin with tables has these two. The second says what history they are made without. */
  version?: string | null
  incomplete?: string[]
}

export interface ConsumerLag extends ConsumerPlace {
  name: string
  /** False if it has a cursor, and no running process is configured with it. */
  running: boolean
  /** How far the tables are that will replace its present ones. */
  rebuild?: ConsumerPlace
}

const isReporting = ({ silent_seconds }: ProcessReport): boolean => silent_seconds < REPORT_LIFE_SECONDS

const ago = (seconds: number): Date => new Date(Date.now() - seconds * 1000)

/** The processes that live, whether or not they can write. */
export function running({ processes }: Reports): ProcessReport[] {
  // A pooler keeps the name of a dead client on its connections, so that counts only if nobody reports in its place.
  const roles = processes.filter(isReporting).flatMap((one) => one.roles)
  return processes.filter((one) => isReporting(one) || (one.is_connected && !one.roles.every((r) => roles.includes(r))))
}

/** What other processes have reported. Their errors are only warnings while yet another follows the head. */
export function reportedProblems({ processes }: Reports, own: string, vitals: Vitals | undefined): ShownProblem[] {
  return processes
    .filter((one) => one.name !== own && isReporting(one))
    .flatMap(({ name, host, problems }) =>
      problems.map(({ task, severity, cause, since, advice }) => ({
        task,
        severity: (vitals?.syncer ?? name) === name ? severity : 'Warning',
        cause,
        since: new Date(since),
        advice,
        host,
      })),
    )
}

/** An indexer that cannot write cannot say so either, so others have to tell from its silence. */
export function writeProblem(reports: Reports, vitals: Vitals | undefined): ShownProblem | undefined {
  const indexers = running(reports).filter(({ roles }) => roles.includes('indexer'))
  if (indexers.some(isReporting)) return undefined
  const [silent] = indexers
  const problem = { task: WRITING, severity: 'Error' as const }
  if (reports.read_only && (silent || !vitals?.syncer)) {
    const since = ago(silent?.silent_seconds ?? vitals?.idle_seconds ?? 0)
    return { ...problem, cause: `Postgres is read-only: ${reports.read_only}`, since, advice: ALLOW_WRITES }
  }
  return (
    silent && {
      ...problem,
      cause: 'the indexer is connected and writes nothing: Postgres takes no writes from it, or it is paused',
      since: ago(silent.silent_seconds),
      advice: "check Postgres's disk; the indexer's own /v2/health and its log have the cause",
      host: silent.host,
    }
  )
}

/** The newest block that an indexer could have stored and has not. Under its floor, it has nothing to store. */
export function newestUnstored(vitals: Vitals, irreversibleOnly: boolean): number | undefined {
  const newest = irreversibleOnly ? vitals.node_irreversible : vitals.head_block
  return newest > (vitals.last_block ?? 0) && newest >= (vitals.floor_block ?? 1) ? newest : undefined
}

/** A problem if a running indexer has blocks to store. It is for the caller to say how long that may last. */
export function unstoredBlocks(reports: Reports, vitals: Vitals): ShownProblem | undefined {
  const indexers = running(reports).filter(({ roles }) => roles.includes('indexer'))
  const indexer = indexers.find(({ name }) => name === vitals.syncer) ?? indexers[0]
  if (!indexer) return undefined
  const newest = newestUnstored(vitals, indexer.irreversible_only)
  if (newest === undefined) return undefined
  const last = vitals.last_block ? ` after ${vitals.last_block}` : ''
  return {
    task: 'following the head',
    severity: 'Error',
    cause: `the head is stalled: no block is stored${last}, while the node has reached ${newest}`,
    since: ago(Math.min(vitals.updated_at ? vitals.idle_seconds : Infinity, indexer.running_seconds)),
    advice:
      'check that the SHiP node is at the head, and look in pg_stat_activity for a lock that holds up the indexer',
  }
}

export function consumerLags(reports: Reports, vitals: Vitals | undefined): ConsumerLag[] {
  const configured = running(reports).flatMap(({ consumers }) => consumers)
  const underFloor = Math.max(vitals?.floor_block ?? 1, vitals?.retained_floor ?? 1) - 1
  const placeOf = (name: string): ConsumerPlace => {
    const last_block = blockOf(vitals?.chain, reports.cursors[name])
    const lag_blocks = Math.max(0, (vitals?.last_block ?? 0) - (last_block ?? underFloor))
    const build = reports.builds[name]
    return { last_block, lag_blocks, ...(build && { version: build.version, incomplete: build.lacks }) }
  }
  const names = [...new Set([...configured, ...Object.keys(reports.cursors)])].sort()
  return names
    .filter((name) => !names.some((other) => rebuildOf(other) === name))
    .map((name) => {
      const rebuild = names.includes(rebuildOf(name)) && { rebuild: placeOf(rebuildOf(name)) }
      return { name, running: configured.includes(name), ...placeOf(name), ...rebuild }
    })
}

function blockOf(chain: string | undefined, cursor: string | null | undefined): number | null {
  try {
    return chain && cursor ? readCursor(chain, cursor).num : null
  } catch {
    // The consumer itself reports a cursor that cannot be read.
    return null
  }
}
