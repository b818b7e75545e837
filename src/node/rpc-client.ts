import type { Logger } from 'pino'
import { Agent } from 'undici'
import { UsageError } from '../runtime/errors.js'
import { sleep } from '../runtime/waiting.js'
import { NodeError, Outage, RpcEndpoint } from './rpc-endpoint.js'

export { NodeError }

/** Calls a method of the chain API, such as 'get_info'. */
export type RpcCall = <Result>(method: string, body: object) => Promise<Result>

/** No endpoint answered. */
export class RpcUnavailable extends Error {}

export interface RpcOptions {
  /** The primary first. */
  urls: string[]
  log: Logger
  chainId?: string
  onFailover?: () => void
  timeoutMs?: number
}

const ROUNDS = 3
const PAUSE_MS = 150
const MOST_ANSWER_BYTES = 256 * 2 ** 20

/** The chain API of the first endpoint that works. One that failed is probed in the background, and then used again. */
export class RpcClient {
  private readonly all: RpcEndpoint[]
  private readonly dispatcher: Agent
  private readonly probing = new Set<RpcEndpoint>()
  private active: RpcEndpoint | undefined
  private chainId: string | undefined

  constructor(private readonly options: RpcOptions) {
    const { urls, log, timeoutMs = 10_000 } = options
    this.dispatcher = new Agent({ maxResponseSize: MOST_ANSWER_BYTES, connect: { timeout: Math.min(timeoutMs, 5000) } })
    this.all = urls.map((url) => new RpcEndpoint(url, { dispatcher: this.dispatcher, timeoutMs, log }))
    this.active = this.all[0]
    this.chainId = options.chainId
  }

  /** From now on, endpoints of another chain are passed over. */
  expectChain(id: string): void {
    this.chainId = id
  }

  call<Result>(method: string, body: object, signal?: AbortSignal): Promise<Result> {
    return this.pinned((call) => call<Result>(method, body), signal)
  }

  /**
   * Makes all the calls of `work` to one endpoint. After an outage, `work` starts over on the next. If there is none,
   * the call that failed is tried again first, so that long work gets through a rate limit or a flaky proxy.
   */
  pinned<Result>(work: (call: RpcCall) => Promise<Result>, signal?: AbortSignal): Promise<Result> {
    return this.onBestEndpoint((endpoint) => {
      let hasBegun = false
      return work(async <Answer>(method: string, body: object) => {
        for (let round = 1; ; round++) {
          try {
            if (round > 1) await this.identify(endpoint, signal)
            const answer = await endpoint.call<Answer>(method, body, signal)
            hasBegun = true
            return answer
          } catch (error) {
            const hasOther = this.all.some((other) => other !== endpoint && other.error === undefined)
            if (!(error instanceof Outage) || !hasBegun || hasOther || round === ROUNDS) throw error
            await sleep(endpoint.askedToWait ? endpoint.restsUntil - Date.now() : round * PAUSE_MS, signal)
          }
        }
      })
    }, signal)
  }

  /** Passes a request on, and gives back whatever a node answers. */
  forward(path: string, body: Buffer, signal?: AbortSignal): Promise<{ status: number; body: Buffer }> {
    return this.onBestEndpoint((endpoint) => endpoint.post(path, body, signal), signal)
  }

  endpoints(): { url: string; active: boolean; up: boolean; error?: string }[] {
    return this.all.map((one) => ({
      url: one.name,
      active: one === this.active && !one.error,
      up: !one.error,
      error: one.error,
    }))
  }

  close(): Promise<void> {
    return this.dispatcher.destroy()
  }

  private async onBestEndpoint<Result>(
    work: (endpoint: RpcEndpoint) => Promise<Result>,
    signal?: AbortSignal,
  ): Promise<Result> {
    let outage: Outage | undefined
    for (let round = 0; round < ROUNDS; round++) {
      if (round > 0) await sleep(round * PAUSE_MS, signal)
      const working = this.all.filter(({ error }) => error === undefined)
      const resting = this.all.filter((one) => !working.includes(one)).sort((a, b) => a.restsUntil - b.restsUntil)
      if (working.length > 0) for (const endpoint of resting) this.probe(endpoint)
      for (const endpoint of working.length > 0 ? working : resting) {
        if (endpoint.askedToWait) await sleep(endpoint.restsUntil - Date.now(), signal)
        try {
          await this.identify(endpoint, signal)
          this.use(endpoint)
          return await work(endpoint)
        } catch (error) {
          if (!(error instanceof Outage)) throw error
          outage = error
        }
      }
      const foreign = this.all.filter(({ chainId }) => chainId && this.chainId && chainId !== this.chainId)
      if (foreign.length === this.all.length)
        throw new UsageError(`${outage?.message}, not ${this.chainId}: check RPC_URL and CHAIN_ID`)
    }
    throw new RpcUnavailable(outage?.message)
  }

  /** An endpoint shows its chain before its first use, and again after each failure. */
  private async identify(endpoint: RpcEndpoint, signal?: AbortSignal): Promise<void> {
    if (endpoint.chainId === undefined || endpoint.error !== undefined) {
      const info = await endpoint.call<{ chain_id?: unknown } | null>('get_info', {}, signal).catch((error) => {
        throw error instanceof NodeError ? endpoint.fail(error.message) : error
      })
      if (typeof info?.chain_id !== 'string') throw endpoint.fail('it does not answer get_info as a node does')
      endpoint.chainId = info.chain_id.toLowerCase()
    }
    if (this.chainId && endpoint.chainId !== this.chainId)
      throw endpoint.fail(`it is of another chain, ${endpoint.chainId}`)
    endpoint.recover()
  }

  private probe(endpoint: RpcEndpoint): void {
    if (endpoint.restsUntil > Date.now() || this.probing.has(endpoint)) return
    this.probing.add(endpoint)
    void this.identify(endpoint)
      .catch(() => {})
      .finally(() => this.probing.delete(endpoint))
  }

  private use(endpoint: RpcEndpoint): void {
    if (endpoint === this.active) return
    this.active = endpoint
    this.options.log.info(`using RPC ${endpoint.name}`)
    this.options.onFailover?.()
  }
}
