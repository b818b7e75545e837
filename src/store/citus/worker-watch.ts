// A worker that is down makes Citus fail a statement at once. One that is frozen, or cut off, does not: Citus waits on
// an open connection for as long as the statement may run. Reads of history would soon hold all the API's connections,
// and none would be left for the present rows, which need no worker.
//
// So the coordinator is asked to connect to each worker, whenever somebody wants to know how they are, and when a read
// of history takes long. While one is frozen, such reads are given up and new ones refused. A worker that is away is
// asked again until it answers. At other times nothing runs here unasked.

import type pg from 'pg'
import { WorkerFrozen } from '../../postgres/connections/lost-workers.js'
import * as postgres from '../../postgres/database.js'
import { openPool } from '../../postgres/pools.js'
import type { StatementGuard } from '../../postgres/read-pool.js'
import type { Session } from '../database.js'
import { awaitMarks } from '../shards/marks.js'
import { ANSWER_MS, type Fault, findFault, listServers, measureServer, type Placed } from './workers.js'

export interface Server extends Placed {
  fault?: Fault & { since: Date }
}

const MEMORY_MS = 1000
const SIZE_MEMORY_MS = 60_000
/** The workers are asked in turn over one connection. A further one is opened when an answer takes this long. */
const TURN_MS = 200
const MOST_CONNECTIONS = 16
const LONG_READ_MS = 1000
const READS_HISTORY = /\binternal\.(on_shards|newest_deltas)\(/

/** Knows how the workers are. It has connections of its own, and opens none until it is asked. */
export class WorkerWatch {
  private readonly pool: pg.Pool
  private servers: Server[] = []
  private looking: Promise<Server[]> | undefined
  private forgetting: NodeJS.Timeout | undefined
  private readonly sizes = new Map<string, { bytes?: number; dueAt: number; measuring?: Promise<unknown> }>()

  constructor(url: string) {
    this.pool = openPool({
      connectionString: url,
      application_name: 'shipgraph worker watch',
      max: MOST_CONNECTIONS,
      connectionTimeoutMillis: ANSWER_MS,
      query_timeout: ANSWER_MS,
    })
  }

  /** The servers that Citus lists. Callers that come within a moment share one look. */
  look(): Promise<Server[]> {
    this.looking ??= this.askAll().finally(() => {
      this.forgetting = setTimeout(() => {
        this.looking = undefined
        if (this.servers.some(({ fault }) => fault) && !this.pool.ending) this.look().catch(() => {})
      }, MEMORY_MS).unref()
    })
    return this.looking
  }

  /** False also if the coordinator cannot be asked. */
  async isAnyAway(): Promise<boolean> {
    return (await this.look().catch(() => [])).some(({ fault }) => fault)
  }

  /** A worker's bytes, or else the coordinator's. If measuring fails or takes too long, the last figure stands. */
  async bytesOf(worker: Server | undefined, patienceMs: number): Promise<number | null> {
    const size = this.sizes.get(worker?.name ?? '') ?? { dueAt: 0 }
    this.sizes.set(worker?.name ?? '', size)
    if (worker?.fault) return size.bytes ?? null
    if (Date.now() >= size.dueAt) {
      size.dueAt = Date.now() + SIZE_MEMORY_MS
      size.measuring = measureServer(this.pool, worker).then(
        (bytes) => Object.assign(size, { bytes: bytes ?? size.bytes }),
        () => {},
      )
    }
    await within(patienceMs, size.measuring)
    return size.bytes ?? null
  }

  /** Throws if some shard goes on lacking the chain's last commit. */
  checkMarks(chain: string): Promise<void> {
    const session: Session = new postgres.Session(this.pool)
    return awaitMarks(session, chain)
  }

  readonly guard: StatementGuard = async (text, run, giveUp) => {
    if (!READS_HISTORY.test(text)) return run()
    if (this.frozen) throw new WorkerFrozen(this.frozen.name)
    const answer = run()
    while (!(await within(LONG_READ_MS, answer))) {
      await Promise.race([answer, this.look().catch(() => {})])
      const { frozen } = this as WorkerWatch
      if (!frozen) continue
      giveUp()
      throw new WorkerFrozen(frozen.name)
    }
    return answer
  }

  close(): Promise<void> {
    clearTimeout(this.forgetting)
    return this.pool.end()
  }

  private get frozen(): Server | undefined {
    return this.servers.find(({ shards, fault }) => shards > 0 && fault?.state === 'frozen')
  }

  private async askAll(): Promise<Server[]> {
    try {
      const asked: Promise<Server>[] = []
      for (const server of await listServers(this.pool)) {
        asked.push(this.ask(server))
        await within(TURN_MS, asked.at(-1))
      }
      this.servers = await Promise.all(asked)
      return this.servers
    } catch (error) {
      // Reads must not be refused on the word of a look that cannot be repeated.
      this.servers = []
      throw error
    }
  }

  private async ask(server: Placed): Promise<Server> {
    const since = this.servers.find(({ name }) => name === server.name)?.fault?.since ?? new Date()
    const fault = server.isCoordinator ? undefined : await findFault(this.pool, server)
    return { ...server, ...(fault && { fault: { ...fault, since } }) }
  }
}

/** Whether the work ends in time. */
function within(ms: number, work: Promise<unknown> | undefined): Promise<boolean> {
  let timer: NodeJS.Timeout
  const late = new Promise<false>((resolve) => {
    timer = setTimeout(resolve, ms, false)
  })
  return Promise.race([Promise.resolve(work).then(() => true), late]).finally(() => clearTimeout(timer))
}
