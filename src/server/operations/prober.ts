import type pg from 'pg'
import type { RpcClient } from '../../node/rpc/client.js'
import { openPool } from '../../postgres/pools.js'
import type { RunStatement } from '../../postgres/read-pool.js'
import { adviceFor, messageWithAdvice } from '../../runtime/advice.js'
import { messageOf } from '../../runtime/errors.js'
import { type Problems, worstFirst } from '../../runtime/problems.js'
import { Ranges } from '../../runtime/ranges.js'
import { sleep } from '../../runtime/waiting.js'
import type { Settings } from '../../settings/settings.js'
import { WorkerWatch } from '../../store/citus/worker-watch.js'
import type { Database } from '../../store/database.js'
import type { GapRow } from '../../store/relations.js'
import {
  type Endpoints,
  type Reports,
  readEntries,
  readReports,
  readVitals,
  type Vitals,
} from '../../store/status/vitals.js'
import type { Entry } from '../../whitelist/manifest.js'
import { type Cluster, ClusterExaminer } from './cluster.js'
import {
  type ConsumerLag,
  consumerLags,
  reportedProblems,
  running,
  type ShownProblem,
  unstoredBlocks,
  writeProblem,
} from './findings.js'
import { type Head, NodeHead } from './node-head.js'

export interface ProberOptions {
  database: Database
  settings: Settings
  rpc: RpcClient | undefined
  problems: Problems
  /** How long Postgres and the nodes may take to answer. */
  timeoutMs?: number
  /** See `ClusterExaminer`. */
  sizePatienceMs?: number
}

export interface Probe {
  /** Undefined if Postgres does not answer, or has nothing of the chain yet. */
  vitals?: Vitals
  /** Why Postgres does not answer. */
  error?: string
  endpoints: Endpoints
  /** The nodes were asked for the head and none told it, so the lag may be more than the vitals say. */
  isHeadStale?: boolean
}

export interface Diagnosis extends Probe {
  /** Those of every process of the chain. */
  problems: ShownProblem[]
  consumers: ConsumerLag[]
  /** The roles of the processes that run. One that only serves the API is listed only while it has a problem. */
  roles: string[]
  /** Only on Citus. */
  cluster?: Cluster
}

const TIMEOUT_MS = 3000
/** While a syncer runs, /readyz must not wait long for a node that is down. */
const SHORT_TIMEOUT_MS = 500
const QUIET_SECONDS = 3
const STALLED_AFTER_MS = 20_000
const SECOND_LOOK_MS = 2000
const NO_REPORTS: Reports = { processes: [], cursors: {}, builds: {}, read_only: null, distribution: null }

/** A block that several contracts lack counts once. */
export const blocksIn = (gaps: GapRow[]): number =>
  Ranges.of(gaps.map(({ first_block, last_block }) => ({ first: first_block, last: last_block }))).size

/** Reads the vitals on a connection of its own, so that a busy pool is not taken for an outage. */
export class Prober {
  readonly workers: WorkerWatch
  private readonly cluster: ClusterExaminer
  private readonly pool: pg.Pool
  private readonly query: RunStatement = async (text, values) => (await this.pool.query(text, values)).rows
  private readonly chain: string
  private readonly timeoutMs: number
  private readonly node: NodeHead
  private reading: Promise<Probe> | undefined
  private diagnosing: Promise<Diagnosis> | undefined
  private askingRpc: Promise<Head | undefined> | undefined
  private readingEntries: Promise<Entry[]> | undefined
  private lastEntries: Entry[] = []
  /** When the indexer was last seen with nothing to store. */
  private caughtUpAt = 0
  /** The tip at which the head was last found stalled. */
  private stalledAt: number | null | undefined

  constructor(private readonly options: ProberOptions) {
    this.chain = options.settings.CHAIN_NAME
    this.timeoutMs = options.timeoutMs ?? TIMEOUT_MS
    this.node = new NodeHead(options.settings, options.rpc, this.timeoutMs)
    this.workers = new WorkerWatch(options.database.url)
    this.cluster = new ClusterExaminer(this.workers, this.chain, options.sizePatienceMs)
    this.pool = openPool({
      connectionString: options.database.url,
      application_name: 'shipgraph prober',
      max: 1,
      connectionTimeoutMillis: this.timeoutMs,
      query_timeout: this.timeoutMs,
    })
  }

  /** Probes that come together share one reading. */
  probe(): Promise<Probe> {
    this.reading ??= this.read(SHORT_TIMEOUT_MS).finally(() => {
      this.reading = undefined
    })
    return this.reading
  }

  /** A probe, with what keeps failing. This process's own problems need no Postgres. */
  diagnose(): Promise<Diagnosis> {
    this.diagnosing ??= this.examine().finally(() => {
      this.diagnosing = undefined
    })
    return this.diagnosing
  }

  /** What the RPC node says of itself. Callers that come together share one request. */
  rpcHead(): Promise<Head | undefined> {
    this.askingRpc ??= this.node.askRpc(this.timeoutMs).finally(() => {
      this.askingRpc = undefined
    })
    return this.askingRpc
  }

  /** The whitelist. While it cannot be read, the last one stands: a probe reports the failure. */
  entries(): Promise<Entry[]> {
    this.readingEntries ??= readEntries(this.query, this.chain)
      .catch(() => this.lastEntries)
      .then((entries) => {
        this.readingEntries = undefined
        this.lastEntries = entries
        return entries
      })
    return this.readingEntries
  }

  async close(): Promise<void> {
    await Promise.all([this.pool.end(), this.workers.close()])
  }

  /** `timeoutMs` is for the nodes, while a syncer runs. */
  private async read(timeoutMs: number): Promise<Probe> {
    const { stored, error } = await readVitals(this.query, this.chain).then(
      (stored) => ({ stored, error: undefined }),
      (failure) => ({ stored: undefined, error: messageWithAdvice(failure) }),
    )
    if (stored) this.options.rpc?.noteHead(stored.head_block)
    if (stored?.syncer) {
      const endpoints = { ship: [], rpc: [], ...stored.endpoints }
      if (stored.idle_seconds < QUIET_SECONDS) return { vitals: stored, endpoints }
      return { ...this.withHeads(stored, await this.node.askBoth(timeoutMs)), endpoints }
    }

    // With no syncer, the stored head and endpoints are only as the last one left them.
    const heads = stored ? await this.node.askBoth(this.timeoutMs) : [await this.node.askRpc(this.timeoutMs)]
    const { vitals, isHeadStale } = stored ? this.withHeads(stored, heads) : {}
    if (vitals) this.options.rpc?.noteHead(vitals.head_block)
    const rpc = (this.options.rpc?.endpoints() ?? []).map((one) =>
      heads[0] || one.error ? one : { ...one, active: false, up: false, error: 'it does not answer' },
    )
    return { vitals, error, endpoints: { ship: [], rpc }, isHeadStale }
  }

  private withHeads(stored: Vitals, heads: (Head | undefined)[]): Pick<Probe, 'vitals' | 'isHeadStale'> {
    const ours = heads.filter((one): one is Head => !!one && (one.chainId ?? stored.chain_id) === stored.chain_id)
    const head_block = Math.max(stored.head_block, ...ours.map(({ head }) => head.num))
    const node_irreversible = Math.max(stored.node_irreversible, ...ours.map(({ irreversible }) => irreversible.num))
    return {
      vitals: { ...stored, head_block, node_irreversible, lag_blocks: head_block - (stored.last_block ?? 0) },
      isHeadStale: this.node.canAsk && ours.length === 0,
    }
  }

  private async examine(): Promise<Diagnosis> {
    const { database, problems } = this.options
    const probe = await this.read(this.timeoutMs)
    const { vitals } = probe
    const found: ShownProblem[] = problems.lasting()
    const reports = probe.error
      ? NO_REPORTS
      : await readReports(this.query, this.chain).catch((error) => {
          const task = 'reading the reports of other processes'
          found.push({
            task,
            severity: 'Warning',
            cause: messageOf(error),
            since: new Date(),
            advice: adviceFor(error),
          })
          return NO_REPORTS
        })
    const onCitus = reports.distribution && (await this.cluster.examine(reports.distribution === 'unfinished'))
    found.push(...(onCitus?.problems ?? []), ...reportedProblems(reports, database.name, vitals))
    // What a process says of itself tells more than what can be seen from outside.
    if (!found.some(({ severity }) => severity === 'Error')) {
      const seen = writeProblem(reports, vitals) ?? (vitals && (await this.findStall(reports, vitals)))
      if (seen) found.push(seen)
    }
    return {
      ...probe,
      problems: worstFirst(found),
      consumers: consumerLags(reports, vitals),
      roles: running(reports).flatMap(({ roles }) => roles),
      cluster: onCitus?.cluster,
    }
  }

  private async findStall(reports: Reports, vitals: Vitals): Promise<ShownProblem | undefined> {
    const problem = unstoredBlocks(reports, vitals)
    if (!problem) this.caughtUpAt = Date.now()
    if (!problem) return undefined
    const since = new Date(Math.max(problem.since.getTime(), this.caughtUpAt))
    if (Date.now() - since.getTime() < STALLED_AFTER_MS) return undefined
    if (this.stalledAt !== vitals.last_block) {
      // A chain that was halted may have made a block this very moment.
      await sleep(SECOND_LOOK_MS)
      if ((await this.probe()).vitals?.last_block !== vitals.last_block) return undefined
      this.stalledAt = vitals.last_block
    }
    return { ...problem, since }
  }
}
