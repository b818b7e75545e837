import type { Chain } from '../indexer/chain.js'
import { Outdated } from '../store/commit.js'
import { Coverage } from '../store/coverage.js'
import { heldTasks, type Lease, tryLease } from '../store/leases.js'
import { readSnapshot } from '../store/progress.js'
import { Ranges } from '../store/ranges.js'
import { listLoads } from '../store/state-loads.js'
import { backfill, type Pace } from './backfill.js'
import { blocksOfJob, planJob } from './job-plan.js'
import { loadState } from './state-loader.js'

/** 'busy': there is work, but others have it, or it failed just now. */
export type Step = 'worked' | 'busy' | 'idle'

const REST_MS = { outdated: 100, failed: 3000 }
const LONGEST_TURN_MS = 15_000

/** Takes jobs from Postgres, one at a time. A job that fails is left alone for a while, so that it blocks no other. */
export class Worker {
  private resting: { task: string; blocks: Ranges; until: number }[] = []

  constructor(
    private readonly chain: Chain,
    private readonly pace: Pace,
  ) {}

  /** Fills or rewrites one range. Missing blocks outside `scope` are left. */
  async backfillOnce(signal: AbortSignal, scope = Ranges.span(1)): Promise<Step> {
    const { database, name, log } = this.chain
    const coverage = await readSnapshot(database, (session) => Coverage.read(session, name))
    if (!planJob(coverage, Ranges.span(1), scope)) return 'idle'
    const job = planJob(coverage, Ranges.span(1).minus(Ranges.union([...(await this.taken()).values()])), scope)
    if (!job) return 'busy'
    return this.run(`backfill ${job.first}`, blocksOfJob(job), signal, async (lease) => {
      log.debug(`${job.rewrite ? `rewriting ${job.rewrite} in` : 'filling'} blocks ${blocksOfJob(job)}`)
      // A long job hands back what is left of it, so that a newer and smaller gap gets its turn.
      const turn = new AbortController()
      const timer = setTimeout(() => turn.abort(), this.pace === 'alone' ? 10 * LONGEST_TURN_MS : LONGEST_TURN_MS)
      const limited = { token: lease.token, signal: AbortSignal.any([lease.signal, turn.signal]) }
      await backfill(this.chain, coverage, job, limited, this.pace).finally(() => clearTimeout(timer))
    })
  }

  /** Reads one table's state over RPC. */
  async loadOnce(signal: AbortSignal): Promise<Step> {
    const { database, name, rpc } = this.chain
    const pending = rpc ? (await listLoads(database, name)).filter(({ done }) => !done) : []
    if (!rpc || pending.length === 0) return 'idle'
    const taken = await this.taken()
    const load = pending.find(({ id }) => !taken.has(`load ${id}`))
    return load
      ? this.run(`load ${load.id}`, Ranges.NONE, signal, (lease) => loadState(this.chain, rpc, load.id, lease))
      : 'busy'
  }

  private async taken(): Promise<Map<string, Ranges>> {
    this.resting = this.resting.filter(({ until }) => until > Date.now())
    const held = await heldTasks(this.chain.database, this.chain.name)
    for (const { task, blocks } of this.resting) held.set(task, blocks)
    return held
  }

  private async run(
    task: string,
    blocks: Ranges,
    signal: AbortSignal,
    work: (lease: Lease) => Promise<void>,
  ): Promise<Step> {
    const { database, name, settings } = this.chain
    try {
      return (await tryLease(
        database,
        { chain: name, task, blocks, timeoutMs: settings.LEASE_TIMEOUT_MS },
        work,
        signal,
      ))
        ? 'worked'
        : 'busy'
    } catch (error) {
      const rest = error instanceof Outdated ? REST_MS.outdated : Math.min(REST_MS.failed, settings.JANITOR_INTERVAL_MS)
      this.resting.push({ task, blocks, until: Date.now() + rest })
      throw error
    }
  }
}
