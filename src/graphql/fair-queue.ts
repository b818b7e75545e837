import { Refusal } from '../runtime/refusal.js'

/** The requests of one client for one shape of query. */
interface Group {
  key: string
  client: ClientLoad
  running: number
  waiting: Set<() => void>
}

interface ClientLoad {
  running: number
  waiting: number
}

const MOST_WAITING_A_CLIENT = 5000

/**
 * Shares out connections. Groups are served in rotation, and neither a group nor a client may take all that there are,
 * so a flood of heavy queries delays only itself, even among clients that come through one address.
 */
export class FairQueue {
  private readonly groups = new Map<string, Group>()
  private readonly clients = new Map<string, ClientLoad>()
  private readonly most: { all: number; client: number; group: number }
  private running = 0

  constructor(
    connections: number,
    private readonly timeoutMs: number,
  ) {
    const part = (fraction: number): number => Math.max(1, Math.floor(connections * fraction))
    this.most = { all: connections, client: part(3 / 4), group: part(1 / 2) }
  }

  async take<Result>(id: string, shape: string, signal: AbortSignal, work: () => Promise<Result>): Promise<Result> {
    signal.throwIfAborted()
    const client = this.clients.get(id) ?? { running: 0, waiting: 0 }
    if (client.waiting >= MOST_WAITING_A_CLIENT)
      throw new Refusal('rate-limit-exceeded', `${MOST_WAITING_A_CLIENT} of your queries are waiting: slow down`)
    const key = `${id}\n${shape}`
    const group = this.groups.get(key) ?? { key, client, running: 0, waiting: new Set() }
    this.clients.set(id, client)
    this.groups.set(key, group)
    let started = false
    try {
      if (this.hasRoom(group)) this.count(group, 1)
      else await this.wait(group, signal)
      started = true
      return await work()
    } finally {
      if (started) this.count(group, -1)
      if (group.running + group.waiting.size === 0 && this.groups.get(key) === group) this.groups.delete(key)
      if (client.running + client.waiting === 0 && this.clients.get(id) === client) this.clients.delete(id)
      if (started) this.startWaiting()
    }
  }

  private hasRoom({ running, client }: Group): boolean {
    return this.running < this.most.all && client.running < this.most.client && running < this.most.group
  }

  private count(group: Group, step: 1 | -1): void {
    for (const counter of [group, group.client]) counter.running += step
    this.running += step
  }

  private wait(group: Group, signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const leave = (): void => {
        clearTimeout(timer)
        signal.removeEventListener('abort', giveUp)
        group.waiting.delete(start)
        group.client.waiting--
      }
      const start = (): void => {
        leave()
        this.count(group, 1)
        resolve()
      }
      const giveUp = (): void => {
        leave()
        reject(new Refusal('unavailable', 'the database is busy: try again'))
      }
      const timer = setTimeout(giveUp, this.timeoutMs)
      signal.addEventListener('abort', giveUp)
      group.waiting.add(start)
      group.client.waiting++
    })
  }

  /** A group that is served goes to the back, where this same pass meets it again. */
  private startWaiting(): void {
    for (const group of this.groups.values()) {
      if (this.running === this.most.all) return
      const [start] = group.waiting
      if (!start || !this.hasRoom(group)) continue
      this.groups.delete(group.key)
      this.groups.set(group.key, group)
      start()
    }
  }
}
