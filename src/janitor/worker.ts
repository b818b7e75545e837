import { type Chain, taskOf } from '../indexer/chain.js'
import { Outdated } from '../store/commit.js'
import { readCoverage } from '../store/coverage.js'
import { heldTasks, type Lease, tryLease } from '../store/leases.js'
import { Ranges } from '../store/ranges.js'
import { listLoads } from '../store/state-loads.js'
import { backfill, type Pace } from './backfill.js'
import { blocksIn, planJob } from './job-plan.js'
import { loadState } from './state-loader.js'

/** 'busy': there is work, but others have it, or it failed just now. */
export type Step = 'worked' | 'busy' | 'idle'

const REST_MS = { short: 100, long: 3000 }

/** Takes jobs from Postgres, one at a time. A job that keeps failing is left alone for a while, so that it blocks no other. */
export class Worker {
  private resting: { task: string; blocks: Ranges; until: number }[] = []
  /** The jobs that have failed since any succeeded. */
  private readonly failed = new Set<string>()

  constructor(
    private readonly chain: Chain,
    private readonly pace: Pace,
  ) {}

  /** Fills or rewrites one range. Missing blocks outside `scope` are left. */
  async backfillOnce(signal: AbortSignal, scope = Ranges.span(1)): Promise<Step> {
    const { database, name, log } = this.chain
    const coverage = await readCoverage(database, name)
    if (!planJob(coverage, Ranges.span(1), scope)) return 'idle'
    const job = planJob(coverage, Ranges.span(1).minus(Ranges.union([...(await this.taken()).values()])), scope)
    if (!job) return 'busy'
    return this.run(`backfill ${job.first}`, blocksIn(job), signal, async (lease) => {
      log.debug(`${job.rewrite ? `rewriting ${job.rewrite} in` : 'filling'} blocks ${blocksIn(job)}`)
      await backfill(this.chain, coverage, job, lease, this.pace)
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
    const { database, settings } = this.chain
    try {
      if (!(await tryLease(database, { ...taskOf(this.chain, task), blocks }, work, signal))) return 'busy'
      this.failed.clear()
      return 'worked'
    } catch (error) {
      // After a first failure, another endpoint may do better at once.
      const persists = this.failed.has(task) && !(error instanceof Outdated)
      this.failed.add(task)
      const rest = persists ? Math.min(REST_MS.long, settings.JANITOR_INTERVAL_MS) : REST_MS.short
      this.resting.push({ task, blocks, until: Date.now() + rest })
      throw error
    }
  }
}
