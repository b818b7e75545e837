import { WORKER_ADVICE } from '../../postgres/connections/lost-workers.js'
import { adviceFor } from '../../runtime/advice.js'
import { messageOf } from '../../runtime/errors.js'
import type { Problem } from '../../runtime/problems.js'
import type { Server, WorkerWatch } from '../../store/citus/worker-watch.js'

export interface Share {
  /** How many of history's shards it holds. */
  shards: number
  /** Of the whole database there, as last measured. Null until it has been. */
  bytes: number | null
}

export interface Worker extends Share {
  /** Its host and port. */
  name: string
  up: boolean
}

/** The servers of a database on Citus. */
export interface Cluster {
  coordinator: Share
  workers: Worker[]
}

const REACHING_WORKERS = 'reaching the workers'
const AWAITING_SHARDS = 'waiting for the shards'
const DISTRIBUTING = 'distributing the database'
export const CLUSTER_TASKS = [REACHING_WORKERS, AWAITING_SHARDS, DISTRIBUTING]
const UNFINISHED_ADVICE = 'unless `shipgraph distribute` is running, run it again, or give it up with --cancel'

/** Whether history cannot be read, since some of it is out of reach. */
export const lacksShards = (cluster: Cluster | undefined): boolean =>
  cluster?.workers.some(({ up, shards }) => !up && shards > 0) ?? false

/** Tells how a cluster is, for one chain. */
export class ClusterExaminer {
  /** When each of the tasks that now fail was first found to. */
  private since = new Map<string, Date>()

  /** `sizePatienceMs` is how long an answer may wait for the servers to be measured. */
  constructor(
    private readonly watch: WorkerWatch,
    private readonly chain: string,
    private readonly sizePatienceMs = 1000,
  ) {}

  async examine(isUnfinished: boolean): Promise<{ cluster?: Cluster; problems: Problem[] }> {
    const problems: Problem[] = []
    const found = (task: string, severity: Problem['severity'], cause: string, advice: string): undefined =>
      void problems.push({ task, severity, cause, advice, since: this.since.get(task) ?? new Date() })
    if (isUnfinished) found(DISTRIBUTING, 'Warning', 'the conversion is not finished', UNFINISHED_ADVICE)

    const servers = await this.watch
      .look()
      .catch((error) => found(REACHING_WORKERS, 'Warning', messageOf(error), adviceFor(error)))
    const faults = servers?.flatMap(problemOf) ?? []
    const [cluster] = await Promise.all([
      servers && this.weigh(servers),
      servers &&
        faults.length === 0 &&
        !isUnfinished &&
        this.watch
          .checkMarks(this.chain)
          .catch((error) => found(AWAITING_SHARDS, 'Error', messageOf(error), adviceFor(error))),
    ])
    this.since = new Map(problems.map(({ task, since }) => [task, since]))
    return { cluster, problems: [...faults, ...problems] }
  }

  private async weigh(servers: Server[]): Promise<Cluster> {
    const bytesOf = (worker?: Server): Promise<number | null> => this.watch.bytesOf(worker, this.sizePatienceMs)
    const workers = servers.filter(({ isCoordinator }) => !isCoordinator)
    const [bytes, theirs] = await Promise.all([bytesOf(), Promise.all(workers.map(bytesOf))])
    return {
      coordinator: { shards: servers.find(({ isCoordinator }) => isCoordinator)?.shards ?? 0, bytes },
      workers: workers.map(({ name, fault, shards }, at) => ({ name, up: !fault, shards, bytes: theirs[at] ?? null })),
    }
  }
}

/** A worker without shards holds up only changes of the schema, such as the next partition. */
function problemOf({ name, shards, fault }: Server): Problem[] {
  if (!fault) return []
  const cause = `the worker ${name} is down: ${fault.cause}`
  const severity = shards > 0 ? 'Error' : 'Warning'
  return [{ task: REACHING_WORKERS, severity, cause, since: fault.since, advice: WORKER_ADVICE }]
}
