import type { Logger } from 'pino'
import type { Dispatcher } from 'undici'
import { publicUrl } from '../../runtime/redact.js'
import { Backoff } from '../../runtime/waiting.js'
import { type Fields, fieldsOf, isDeadline, isSuccess, nodeErrorIn } from './answers.js'
import { type EndpointError, type MissingFeature, MissingRoute, NodeError, Outage, UnusableAnswer } from './errors.js'
import { CHECK_THE_NODE, Misconfigured, mayBeShipPort, outageOf, SHIP_PORT } from './outages.js'
import { NoAnswer, type RpcAnswer, RpcTransport } from './transport.js'

export interface EndpointOptions {
  dispatcher: Dispatcher
  timeoutMs: number
  log: Logger
  /** Aborts when the client closes. */
  closed: AbortSignal
  expectedChain(): string | undefined
  /** The highest head that anybody is known to have, for each chain id. */
  bestHeads(): (chainId: string) => number
}

const MOST_TRIES = 10
const SOUND_AFTER_MS = 30_000
/** Healthy nodes differ by a few blocks, but one that others have passed does not stand still for long. */
const MOST_BLOCKS_BEHIND = 10
const STILL_AFTER_MS = 3000

const DEADLINE_ADVICE =
  "raise the node's abi-serializer-max-time-ms and http-max-response-time-ms, or lower TABLE_ROWS_PAGE_LIMIT"
export const BEHIND_ADVICE =
  'check that the node has peers (p2p-peer-address) and is syncing, or add one that is to RPC_URL_BACKUP'

/** An RPC URL and what is known of it. After an outage it rests, for longer each time. */
export class RpcEndpoint {
  readonly name: string
  readonly transport: RpcTransport
  outage: Outage | undefined
  restsUntil = 0
  /** Whether it rests because it asked for that. */
  askedToWait = false
  chainId: string | undefined
  head = 0
  behind: UnusableAnswer | undefined
  lacks: MissingFeature | undefined
  private readonly backoff = new Backoff(500, 8000)
  private failedAt = 0
  private movedAt = 0
  /** Whether its head had not moved for a while, when it last told it. */
  private isStill = false
  private release: unknown
  private checking: Promise<void> | undefined

  constructor(
    url: string,
    private readonly options: EndpointOptions,
  ) {
    this.name = publicUrl(url)
    this.transport = new RpcTransport(url, options)
  }

  /** The worst that is wrong with it. */
  get fault(): EndpointError | undefined {
    return this.outage ?? this.behind ?? this.lacks
  }

  /** Whether it is up, and has shown that it is of our chain. */
  get isAdmitted(): boolean {
    return !this.outage && this.chainId !== undefined && this.chainId === (this.options.expectedChain() ?? this.chainId)
  }

  /** Whether it was seen to get no new blocks, while others did. */
  get isStuck(): boolean {
    return this.behind !== undefined && this.isStill
  }

  /** A call of shipgraph's own, made again if the node runs out of time. If no node answers, that is an outage. */
  async call<Result>(method: string, body: object, signal?: AbortSignal): Promise<Result> {
    const pauses = new Backoff(10, 400)
    for (let tries = 1; ; tries++) {
      try {
        return (await this.callOnce(method, body, signal)) as Result
      } catch (error) {
        if (!(error instanceof NodeError && isDeadline(error))) throw error
        if (tries === MOST_TRIES) throw new UnusableAnswer(error.message, DEADLINE_ADVICE)
        await pauses.wait(signal)
      }
    }
  }

  /** Sends a request, and concludes nothing about the endpoint from how that ends. */
  exchange(method: string, body: Buffer | string, signal?: AbortSignal): Promise<RpcAnswer | NoAnswer> {
    return this.transport.post(method, body, signal).catch((error) => {
      this.options.closed.throwIfAborted()
      if (error instanceof NoAnswer) return error
      throw error
    })
  }

  /** Throws Outage unless it is up and of our chain. It is asked before its first use, and after each outage. */
  async identify(signal?: AbortSignal): Promise<void> {
    if (this.chainId === undefined || this.outage) await this.askInfo(signal)
    this.admit()
  }

  /** Finds out anew whether it is up, and where its head is. Checks that come together share one request. */
  check(): Promise<void> {
    this.checking ??= this.askInfo()
      .then(() => this.admit())
      // Whatever went wrong is in `outage`.
      .catch(() => {})
      .finally(() => {
        this.checking = undefined
      })
    return this.checking
  }

  refuse(missing: MissingFeature): void {
    if (!this.lacks) this.options.log.warn(`RPC ${this.name} is refused: ${missing.message}; ${missing.advice}`)
    this.lacks = missing
  }

  private async callOnce(method: string, body: object, signal?: AbortSignal): Promise<unknown> {
    // Only heads that were known before it is asked can show that it is behind.
    const bestHeadOf = method === 'get_info' ? this.options.bestHeads() : undefined
    const answer = await this.exchange(method, JSON.stringify(body), signal)
    if (answer instanceof NoAnswer) throw await this.failed(method, answer)
    if (isSuccess(answer)) {
      if (bestHeadOf) this.observe(fieldsOf(answer.json), bestHeadOf)
      return answer.json
    }
    if (method === 'get_info' && answer.status === 404) throw await this.failed(method, answer)
    if (answer.status === 404) {
      const { message } = outageOf(this.transport, method, answer)
      throw new MissingRoute(message, `use an endpoint that serves ${method}, in RPC_URL or RPC_URL_BACKUP`)
    }
    throw nodeErrorIn(answer, method) ?? (await this.failed(method, answer))
  }

  private async askInfo(signal?: AbortSignal): Promise<void> {
    const info = await this.call('get_info', {}, signal).catch((error) => {
      const isRefusal = error instanceof NodeError || error instanceof UnusableAnswer
      throw isRefusal ? this.fail(new Outage(error.message, CHECK_THE_NODE)) : error
    })
    const { chain_id } = fieldsOf(info)
    if (typeof chain_id !== 'string')
      throw this.fail(new Outage('it does not answer get_info as a node does', CHECK_THE_NODE))
    this.chainId = chain_id.toLowerCase()
  }

  private admit(): void {
    const expected = this.options.expectedChain()
    if (expected && this.chainId !== expected) {
      const advice = 'check RPC_URL, RPC_URL_BACKUP and CHAIN_ID'
      throw this.fail(new Misconfigured(`it is of another chain, ${this.chainId}`, advice))
    }
    if (this.outage) this.options.log.info(`RPC ${this.name} is up again`)
    Object.assign(this, { outage: undefined, restsUntil: 0, askedToWait: false })
  }

  private observe(info: Fields, bestHeadOf: (chainId: string) => number): void {
    if (info.server_version !== this.release) Object.assign(this, { release: info.server_version, lacks: undefined })
    // With read-mode = irreversible a node calls its last final block its head, however well it follows the chain.
    const showsFinalOnly = info.head_block_num === info.last_irreversible_block_num
    const told = Number((showsFinalOnly && info.fork_db_head_block_num) || info.head_block_num)
    const head = Number.isSafeInteger(told) ? told : this.head
    if (head !== this.head) this.movedAt = Date.now()
    this.isStill = Date.now() - this.movedAt >= STILL_AFTER_MS
    this.head = head
    const lag = bestHeadOf(String(info.chain_id).toLowerCase()) - head
    const isBehind = lag > MOST_BLOCKS_BEHIND || (lag > 0 && this.isStill)
    const behind = isBehind ? new UnusableAnswer(`it is behind the chain, at block ${head}`, BEHIND_ADVICE) : undefined
    if (behind && !this.behind) this.options.log.warn(`RPC ${this.name} is ${lag} blocks behind; ${BEHIND_ADVICE}`)
    if (!behind && this.behind) this.options.log.info(`RPC ${this.name} has caught up`)
    this.behind = behind
  }

  private async failed(method: string, answer: RpcAnswer | NoAnswer): Promise<Outage> {
    const mayBeShip = this.chainId === undefined && mayBeShipPort(answer)
    const isShip = mayBeShip && (this.outage === SHIP_PORT || (await this.transport.speaksShip()))
    const outage = isShip ? SHIP_PORT : outageOf(this.transport, method, answer)
    return this.fail(outage, answer instanceof NoAnswer ? undefined : answer.waitMs)
  }

  private fail(outage: Outage, waitMs?: number): Outage {
    if (!this.outage || (outage instanceof Misconfigured && outage.message !== this.outage.message))
      this.options.log.warn(`RPC ${this.name} is down: ${outage.message}; ${outage.advice}`)
    // It may answer get_info and fail at all else, so a recovery alone does not shorten its next rest.
    if (Date.now() - this.failedAt > SOUND_AFTER_MS) this.backoff.reset()
    this.failedAt = Date.now()
    this.outage = outage
    this.askedToWait = waitMs !== undefined
    // Requests that were under way together fail together, and count as one.
    if (waitMs !== undefined || this.restsUntil <= Date.now())
      this.restsUntil = Date.now() + (waitMs ?? this.backoff.next())
    return outage
  }
}
