import { Refusal } from '../runtime/refusal.js'

/** The requests of one client for one shape of query. */
interface Lane {
  key: string
  client: Share
  running: number
  waiting: Set<() => void>
}

interface Share {
  running: number
  waiting: number
}

const MOST_WAITING_A_CLIENT = 5000

/**
 * Shares out connections. Lanes are served in rotation, and neither a lane nor a client may take all that there are,
 * so a flood of heavy queries delays only itself, even among clients that come through one address.
 */
export class FairQueue {
  private readonly lanes = new Map<string, Lane>()
  private readonly clients = new Map<string, Share>()
  private readonly most: { all: number; client: number; lane: number }
  private running = 0

  constructor(
    connections: number,
    private readonly patienceMs: number,
  ) {
    const part = (fraction: number): number => Math.max(1, Math.floor(connections * fraction))
    this.most = { all: connections, client: part(3 / 4), lane: part(1 / 2) }
  }

  async take<Result>(id: string, shape: string, signal: AbortSignal, work: () => Promise<Result>): Promise<Result> {
    signal.throwIfAborted()
    const client = this.clients.get(id) ?? { running: 0, waiting: 0 }
    if (client.waiting >= MOST_WAITING_A_CLIENT)
      throw new Refusal('rate-limit-exceeded', `${MOST_WAITING_A_CLIENT} of your queries are waiting: slow down`)
    const key = `${id}\n${shape}`
    const lane = this.lanes.get(key) ?? { key, client, running: 0, waiting: new Set() }
    this.clients.set(id, client)
    this.lanes.set(key, lane)
    let started = false
    try {
      if (this.hasRoom(lane)) this.count(lane, 1)
      else await this.wait(lane, signal)
      started = true
      return await work()
    } finally {
      if (started) this.count(lane, -1)
      if (lane.running + lane.waiting.size === 0 && this.lanes.get(key) === lane) this.lanes.delete(key)
      if (client.running + client.waiting === 0 && this.clients.get(id) === client) this.clients.delete(id)
      if (started) this.startWaiting()
    }
  }

  private hasRoom({ running, client }: Lane): boolean {
    return this.running < this.most.all && client.running < this.most.client && running < this.most.lane
  }

  private count(lane: Lane, step: 1 | -1): void {
    for (const counter of [lane, lane.client]) counter.running += step
    this.running += step
  }

  private wait(lane: Lane, signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        clearTimeout(timer)
        signal.removeEventListener('abort', giveUp)
        lane.waiting.delete(start)
        lane.client.waiting--
      }
      const start = (): void => {
        leave()
        this.count(lane, 1)
        resolve()
      }
      const giveUp = (): void => {
        leave()
        reject(new Refusal('unavailable', 'the database is busy: try again'))
      }
      const timer = setTimeout(giveUp, this.patienceMs)
      signal.addEventListener('abort', giveUp)
      lane.waiting.add(start)
      lane.client.waiting++
    })
  }

  /** A lane that is served goes to the back, where this same pass meets it again. */
  private startWaiting(): void {
    for (const lane of this.lanes.values()) {
      if (this.running === this.most.all) return
      const [start] = lane.waiting
      if (!start || !this.hasRoom(lane)) continue
      this.lanes.delete(lane.key)
      this.lanes.set(lane.key, lane)
      start()
    }
  }
}
