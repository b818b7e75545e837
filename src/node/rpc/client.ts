import { UsageError } from '../../runtime/errors.js'
import { sleep } from '../../runtime/waiting.js'
import type { RpcEndpoint } from './endpoint.js'
import { RpcEndpoints, type RpcOptions } from './endpoints.js'
import { EndpointError, MissingFeature, NodeError, Outage, RpcUnavailable, unavailable } from './errors.js'
import { RpcForwarder } from './forwarder.js'

export { NodeError, RpcUnavailable }

/** Calls a method of the chain API, such as 'get_info'. */
export type RpcCall = <Result>(method: string, body: object) => Promise<Result>

const ROUNDS = 3
const PAUSE_MS = 150

/** The chain API of the first endpoint that works and is at the head. */
export class RpcClient {
  /** For requests that the API's clients cause. */
  readonly forwarder: RpcForwarder
  private readonly pool: RpcEndpoints

  constructor(options: RpcOptions) {
    this.pool = new RpcEndpoints(options)
    this.forwarder = new RpcForwarder(this.pool)
  }

  /** From now on, endpoints of another chain are passed over. */
  expectChain(id: string): void {
    this.pool.chainId = id
  }

  /** Tells how far SHiP says that the chain is, which shows up an endpoint that has no other to be compared with. */
  noteHead(num: number): void {
    this.pool.shipHead = num
  }

  call<Result>(method: string, body: object, signal?: AbortSignal): Promise<Result> {
    return this.pinned((call) => call<Result>(method, body), signal)
  }

  /**
   * Makes all the calls of `work` to one endpoint. After an outage, or an answer that `work` cannot use, it starts over
   * on the next.
   */
  async pinned<Result>(work: (call: RpcCall) => Promise<Result>, signal?: AbortSignal): Promise<Result> {
    const failures = new Map<RpcEndpoint, EndpointError>()
    const isWorthTrying = (endpoint: RpcEndpoint): boolean =>
      !failures.has(endpoint) || failures.get(endpoint) instanceof Outage
    for (let round = 0; round < ROUNDS && this.pool.all.some(isWorthTrying); round++) {
      if (round > 0) await sleep(round * PAUSE_MS, signal)
      for (const endpoint of await this.pool.bestFirst(isWorthTrying)) {
        // Nobody is kept waiting for one endpoint's Retry-After when another has said what is wrong.
        if (endpoint.askedToWait && !this.pool.all.every(isWorthTrying)) continue
        try {
          return await this.workOn(endpoint, work, signal)
        } catch (error) {
          if (!(error instanceof EndpointError)) throw error
          if (error instanceof MissingFeature) endpoint.refuse(error)
          failures.set(endpoint, error)
        }
      }
      this.refuseOtherChain()
    }
    throw unavailable(
      this.pool.all.flatMap((endpoint) => {
        const failure = failures.get(endpoint) ?? endpoint.outage
        return failure ? [[endpoint, failure]] : []
      }),
    )
  }

  /** One that is behind the chain, or is refused for state loads, does not count as up. */
  endpoints(): { url: string; active: boolean; up: boolean; error?: string }[] {
    return this.pool.all.map((endpoint) => {
      const { name, outage, fault } = endpoint
      const error = fault && `${fault.message}; ${fault.advice}`
      return { url: name, active: endpoint === this.pool.active && !outage, up: !fault, error }
    })
  }

  close(): Promise<void> {
    return this.pool.close()
  }

  /** With no other endpoint to go to, a call is made again, so that long work gets through a rate limit. */
  private async workOn<Result>(
    endpoint: RpcEndpoint,
    work: (call: RpcCall) => Promise<Result>,
    signal?: AbortSignal,
  ): Promise<Result> {
    if (endpoint.askedToWait) await sleep(endpoint.restsUntil - Date.now(), signal)
    await endpoint.identify(signal)
    this.pool.use(endpoint)
    const answered = new Set<string>()
    const result = await work(async <Answer>(method: string, body: object) => {
      for (let round = 1; ; round++) {
        try {
          if (round > 1) await endpoint.identify(signal)
          const answer = await endpoint.call<Answer>(method, body, signal)
          answered.add(method)
          return answer
        } catch (error) {
          const hasOther = this.pool.all.some((other) => other !== endpoint && !other.fault)
          if (!(error instanceof Outage) || answered.size === 0 || hasOther || round === ROUNDS) throw error
          await sleep(endpoint.askedToWait ? endpoint.restsUntil - Date.now() : round * PAUSE_MS, signal)
        }
      }
    })
    if (endpoint.lacks && answered.has(endpoint.lacks.method)) endpoint.lacks = undefined
    return result
  }

  private refuseOtherChain(): void {
    const { all, chainId: expected } = this.pool
    if (!expected || all.some(({ chainId }) => !chainId || chainId === expected)) return
    const [{ name, chainId }] = all as [RpcEndpoint]
    throw new UsageError(`RPC ${name}: it is of another chain, ${chainId}, not ${expected}: check RPC_URL and CHAIN_ID`)
  }
}
