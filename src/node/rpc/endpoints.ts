import type { Logger } from 'pino'
import { Agent } from 'undici'
import { Wakeup } from '../../runtime/waiting.js'
import { RpcEndpoint } from './endpoint.js'

export interface RpcOptions {
  /** The primary first. */
  urls: string[]
  log: Logger
  chainId?: string
  onFailover?: () => void
  timeoutMs?: number
  /** How long work may wait for the heads to be compared. */
  compareWaitMs?: number
}

const MOST_ANSWER_BYTES = 256 * 2 ** 20
const COMPARE_EVERY_MS = 2000
/** Work waits for the heads to be compared if they are older than this, but not for an endpoint that is slow. */
const TRUSTED_FOR_MS = 4000
const COMPARE_WAIT_MS = 1000

/**
 * All the RPC endpoints of a chain, and which is best. A node that has lost its peers goes on answering, so only its
 * head gives it away. Heads are compared as work comes in, and an idle process asks nothing.
 */
export class RpcEndpoints {
  readonly all: RpcEndpoint[]
  chainId: string | undefined
  /** The head that SHiP last told. */
  shipHead = 0
  active: RpcEndpoint | undefined
  private readonly dispatcher: Agent
  private readonly closing = new AbortController()
  private comparison: Promise<void> | undefined
  private comparedAt = 0

  constructor(private readonly options: RpcOptions) {
    const { urls, log, timeoutMs = 10_000 } = options
    this.dispatcher = new Agent({ maxResponseSize: MOST_ANSWER_BYTES, connect: { timeout: Math.min(timeoutMs, 5000) } })
    const shared = {
      dispatcher: this.dispatcher,
      timeoutMs,
      log,
      closed: this.closing.signal,
      expectedChain: () => this.chainId,
      bestHeads: () => this.bestHeads(),
    }
    this.all = urls.map((url) => new RpcEndpoint(url, shared))
    this.active = this.all[0]
    this.chainId = options.chainId
  }

  /** Those that are up, the best first. If none is, those that are down, by when their rests end. */
  async bestFirst(isWanted: (endpoint: RpcEndpoint) => boolean = () => true): Promise<RpcEndpoint[]> {
    if (this.up().length > 0 && (this.all.length > 1 || this.shipHead > 0)) {
      for (const endpoint of this.all) if (endpoint.outage && endpoint.restsUntil <= Date.now()) void endpoint.check()
      const age = Date.now() - this.comparedAt
      if (age > COMPARE_EVERY_MS) void this.compare()
      if (age > TRUSTED_FOR_MS) await this.compare()
    }
    const wanted = this.up().filter(isWanted)
    return wanted.length > 0 ? wanted : this.all.filter(isWanted).sort((a, b) => a.restsUntil - b.restsUntil)
  }

  /** Notes that work has turned to an endpoint. One that only stands in for a single request is no failover. */
  use(endpoint: RpcEndpoint): void {
    if (endpoint === this.active || endpoint !== this.up()[0]) return
    this.active = endpoint
    this.options.log.info(`using RPC ${endpoint.name}`)
    this.options.onFailover?.()
  }

  close(): Promise<void> {
    this.closing.abort()
    return this.dispatcher.destroy()
  }

  private up(): RpcEndpoint[] {
    const rank = ({ behind, lacks }: RpcEndpoint): number => (behind ? 2 : lacks ? 1 : 0)
    return this.all
      .filter(({ outage }) => !outage)
      .sort((a, b) => rank(a) - rank(b) || (a.behind ? b.head - a.head : 0))
  }

  private compare(): Promise<void> {
    const { compareWaitMs = COMPARE_WAIT_MS } = this.options
    this.comparison ??= checkBriefly(compareWaitMs, this.up())
      // A head is judged by those known before it was asked for, so one that seems to trail is asked once more.
      .then(() =>
        checkBriefly(
          compareWaitMs,
          this.up().filter((endpoint) => this.seemsBehind(endpoint)),
        ),
      )
      .finally(() => {
        this.comparison = undefined
        this.comparedAt = Date.now()
      })
    return this.comparison
  }

  private seemsBehind({ behind, chainId, head }: RpcEndpoint): boolean {
    return !behind && chainId !== undefined && head < this.bestHeads()(chainId)
  }

  private bestHeads(): (chainId: string) => number {
    const { shipHead } = this
    const known = this.all.map(({ chainId, head }) => ({ chainId, head }))
    return (wanted) => Math.max(shipHead, ...known.filter(({ chainId }) => chainId === wanted).map(({ head }) => head))
  }
}

/** A check that takes longer goes on, and counts when it ends. */
async function checkBriefly(waitMs: number, endpoints: RpcEndpoint[]): Promise<void> {
  const done = new Wakeup()
  void Promise.all(endpoints.map((endpoint) => endpoint.check())).then(() => done.notify())
  await done.wait(waitMs)
}
