import { isDeepStrictEqual } from 'node:util'
import { type Chain, taskOf } from '../indexer/chain.js'
import { JobFailed } from '../indexer/retrier.js'
import { Ranges } from '../runtime/ranges.js'
import { Outdated } from '../store/commit/commit.js'
import { type Coverage, readCoverage } from '../store/gaps/coverage.js'
import { heldTasks, type Lease, tryLease } from '../store/progress/leases.js'
import { listLoads, type StateLoad, UNLISTED_TABLES } from '../store/state/state-loads.js'
import { backfill, type Pace } from './gaps/backfill.js'
import { blocksIn, planJob } from './gaps/job-plan.js'
import { JobOutcomes } from './job-outcomes.js'
import { loadState } from './state/state-loader.js'

/** 'busy': there is work, but others have it, or it failed just now. */
export type Step = 'worked' | 'busy' | 'idle'

interface Run<Plan> {
  /** The name of its lease. */
  task: string
  /** Its name for an operator. */
  doing: string
  blocks: Ranges
  isDue(plan: Plan): boolean
  work(lease: Lease): Promise<void>
}

const REST_MS = { short: 100, long: 3000 }
const BACKFILL_LOOPS = {
  cause: 'it ends without an error, and the same blocks are then still to be stored',
  advice: 'check that nothing deletes rows of blocks, and that the SHiP endpoints hold these blocks',
}
const LOAD_LOOPS = {
  cause: 'its rows have to be read again and again, since the RPC node is not on the stored branch',
  advice: 'check that the node of RPC_URL has peers and is at the head, or add another to RPC_URL_BACKUP',
}

/** Takes jobs from Postgres, one at a time. A job that keeps failing rests for a while, so that it blocks no other. */
export class Worker {
  private resting: { task: string; blocks: Ranges; until: number; isPassedOver?: true }[] = []
  /** The jobs that have failed since any succeeded. */
  private readonly failed = new Set<string>()
  private readonly backfills: JobOutcomes<Coverage>
  private readonly loads: JobOutcomes<StateLoad[]>

  constructor(
    private readonly chain: Chain,
    private readonly pace: Pace,
  ) {
    this.backfills = new JobOutcomes(chain.problems, BACKFILL_LOOPS)
    this.loads = new JobOutcomes(chain.problems, LOAD_LOOPS)
  }

  get hasProblems(): boolean {
    return this.backfills.hasProblems || this.loads.hasProblems
  }

  /** Fills or rewrites one range. Missing blocks outside `scope` are left. */
  async backfillOnce(signal: AbortSignal, scope = Ranges.span(1)): Promise<Step> {
    const { database, name, log } = this.chain
    const coverage = await readCoverage(database, name)
    this.backfills.compareWith(coverage)
    if (!planJob(coverage, Ranges.span(1), scope)) return 'idle'
    const job = planJob(coverage, Ranges.span(1).minus(Ranges.union([...(await this.taken()).values()])), scope)
    if (!job) return 'busy'
    const kind = job.rewrite ? `rewriting ${job.rewrite} in` : 'filling'
    const start = Ranges.span(job.first, job.first)
    return this.run(this.backfills, signal, {
      task: `backfill ${job.first}`,
      doing: `${kind} the blocks from ${job.first}`,
      blocks: blocksIn(job),
      isDue: (plan) => {
        const next = planJob(plan, start)
        return next !== undefined && next.rewrite === job.rewrite
      },
      work: async (lease) => {
        log.debug(`${kind} blocks ${blocksIn(job)}`)
        await backfill(this.chain, coverage, job, lease, this.pace)
      },
    })
  }

  /** Reads one table's state over RPC. */
  async loadOnce(signal: AbortSignal): Promise<Step> {
    const { database, name, rpc } = this.chain
    const pending = rpc ? (await listLoads(database, name)).filter(({ done }) => !done) : []
    this.loads.compareWith(pending)
    if (!rpc || pending.length === 0) return 'idle'
    const taken = await this.taken()
    const load = pending.find(({ id }) => !taken.has(`load ${id}`))
    if (!load) return 'busy'
    const { id, contract, table, next } = load
    return this.run(this.loads, signal, {
      task: `load ${id}`,
      doing: table === UNLISTED_TABLES ? `listing the tables of ${contract}` : `loading ${contract} ${table}`,
      blocks: Ranges.NONE,
      isDue: (plan) =>
        plan.some((one) => one.contract === contract && one.table === table && isDeepStrictEqual(one.next, next)),
      work: (lease) => loadState(this.chain, rpc, id, lease),
    })
  }

  private async taken(): Promise<Map<string, Ranges>> {
    // The pause after a failure can outlast the job's rest. It is passed over once all the same, or no other would run.
    this.resting = this.resting
      .filter(({ until, isPassedOver }) => until > Date.now() || !isPassedOver)
      .map((job) => ({ ...job, isPassedOver: true }))
    const held = await heldTasks(this.chain.database, this.chain.name)
    for (const { task, blocks } of this.resting) held.set(task, blocks)
    return held
  }

  private async run<Plan>(
    outcomes: JobOutcomes<Plan>,
    signal: AbortSignal,
    { task, doing, blocks, isDue, work }: Run<Plan>,
  ): Promise<Step> {
    const { database, settings } = this.chain
    outcomes.began(doing, isDue)
    try {
      if (!(await tryLease(database, { ...taskOf(this.chain, task), blocks }, work, signal))) return 'busy'
      this.failed.clear()
      outcomes.finished(doing)
      return 'worked'
    } catch (error) {
      // After a first failure, another endpoint may do better at once.
      const persists = this.failed.has(task) && !(error instanceof Outdated)
      this.failed.add(task)
      const rest = persists ? Math.min(REST_MS.long, settings.JANITOR_INTERVAL_MS) : REST_MS.short
      this.resting.push({ task, blocks, until: Date.now() + rest })
      throw new JobFailed(doing, error)
    }
  }
}
