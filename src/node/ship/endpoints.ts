import type { Logger } from 'pino'
import type { StatusResult } from '../../antelope/ship/protocol.js'
import { UsageError } from '../../runtime/errors.js'
import { sleep } from '../../runtime/waiting.js'
import type { ShipConnection } from './connection.js'
import { type BlockRequest, type Connected, EndpointFault, ShipEndpoint, WrongChain } from './endpoint.js'
import { SpreadStream } from './spread-stream.js'
import { type BlockStream, ShipStream } from './stream.js'

export interface ShipOptions {
  /** The primary first. */
  urls: string[]
  stallMs: number
  maxMessageBytes: number
  log: Logger
  onFault(): void
}

/** No endpoint holds the block that was asked for, nor any other under `nextHeld`. */
export class NotHeld extends Error {
  constructor(
    readonly block: number,
    readonly nextHeld: number,
  ) {
    super(`no SHiP endpoint holds blocks ${block} to ${nextHeld - 1}`)
  }
}

/** Why an endpoint is not the best for a request's first block. */
type Flaw = 'behind' | 'maybe whole state' | 'no actions'

function flawOf(
  endpoint: ShipEndpoint,
  status: StatusResult,
  { first, waits, deltas }: BlockRequest,
): Flaw | undefined {
  if (status.head.num < (waits ? first - 1 : first)) return 'behind'
  return deltas && endpoint.mayHaveWholeStateIn(status, first) ? 'maybe whole state' : undefined
}

/** The endpoints that failed in one round of asking. */
class Faults {
  first: EndpointFault | undefined
  /** Whether one has been down for so short a time that it is worth waiting for. */
  mayComeBack = false

  constructor(private readonly stallMs: number) {}

  /** Throws any error that is not the endpoint's. */
  add(endpoint: ShipEndpoint, error: unknown): undefined {
    if (!(error instanceof EndpointFault)) throw error
    this.first ??= error
    this.mayComeBack ||= !endpoint.refused && Date.now() - endpoint.downSince < 2 * this.stallMs
  }
}

function closeAtAbort(stream: ShipStream | SpreadStream, signal: AbortSignal): void {
  signal.addEventListener('abort', () => stream.close(), { signal: stream.signal })
  if (signal.aborted) stream.close()
}

const SHORTEST_TIMEOUT_MS = 1500
const LONGEST_TIMEOUT_MS = 5000
/** An endpoint that is down is not asked to help with a range until it has rested this long. */
const REST_MS = 30_000
const SHORTEST_SPREAD = 50
const PROBE_EVERY_MS = 2000
const PROBE_REFUSED_EVERY_MS = 60_000

/** All the SHiP endpoints of a chain. It opens streams on the best one, and ends them when another would be better. */
export class ShipEndpoints {
  chainId: string | undefined
  readonly all: ShipEndpoint[]
  private readonly timeoutMs: number

  constructor(private readonly options: ShipOptions) {
    this.all = options.urls.map((url) => new ShipEndpoint(url, options))
    this.timeoutMs = Math.max(SHORTEST_TIMEOUT_MS, Math.min(LONGEST_TIMEOUT_MS, options.stallMs))
  }

  /** The status of the first endpoint that answers for this chain. */
  async status(signal: AbortSignal): Promise<StatusResult> {
    const faults: unknown[] = []
    for (const endpoint of this.bestFirst()) {
      try {
        return await this.statusOf(endpoint, signal)
      } catch (error) {
        signal.throwIfAborted()
        faults.push(error)
      }
    }
    if (faults.every((fault) => fault instanceof WrongChain)) {
      throw new UsageError(`${faults[0]?.message}, not ${this.chainId}: check CHAIN_ID, CHAIN_NAME and SHIP_WS_URL`)
    }
    throw faults.find((fault) => !(fault instanceof WrongChain))
  }

  /** Finds out whether endpoints that are not in use would answer. */
  async check(endpoints: ShipEndpoint[], signal: AbortSignal): Promise<void> {
    for (const endpoint of endpoints) {
      const { refused } = endpoint
      const status = await this.statusOf(endpoint, signal).catch(() => undefined)
      if (status && !refused) endpoint.recover()
    }
  }

  /** Throws NotHeld if it is of no use to try again, and EndpointFault if it is. */
  async open(request: BlockRequest, signal: AbortSignal): Promise<ShipStream> {
    const { endpoint, connection } = await this.choose(request, signal)
    return this.stream(endpoint, connection, request, signal)
  }

  /**
   * Like `open`, but if the request begins with at least `fewestBlocks` final blocks, all endpoints share them. The
   * stream may then end before the request does.
   */
  async openSpread(request: BlockRequest, signal: AbortSignal, fewestBlocks = SHORTEST_SPREAD): Promise<BlockStream> {
    const lead = await this.choose(request, signal)
    const { endpoint, connection } = lead
    const { first, have, deltas } = request
    const others = this.all.filter((other) => other !== endpoint)
    const last = Math.min(request.last, endpoint.finalRunEnd(connection.status, request, first + 1))
    if (last - first + 1 < fewestBlocks || endpoint.error !== undefined || others.length === 0)
      return this.stream(endpoint, connection, request, signal)
    // A fork under the first block, or ABIs that only its deltas bring, need a request of their own.
    if (have.length > 0 || (first === 1 && !deltas) || endpoint.finalRunEnd(connection.status, request, first) < first)
      return this.stream(endpoint, connection, { ...request, last: first }, signal)
    const stream = new SpreadStream(
      { ...request, last },
      {
        lead,
        others,
        join: (other, signal) => this.join(other, lead, request, signal),
        stallMs: this.options.stallMs,
      },
    )
    closeAtAbort(stream, signal)
    return stream
  }

  /** A connection to an endpoint whose final blocks are the lead's. One id proves all the blocks under it. */
  private async join(
    endpoint: ShipEndpoint,
    lead: Connected,
    request: BlockRequest,
    signal: AbortSignal,
  ): Promise<ShipConnection | undefined> {
    if (endpoint.refused || (endpoint.error !== undefined && Date.now() - endpoint.failedAt < REST_MS)) return undefined
    const connection = await this.connectFor(endpoint, request, signal)
    let agrees = false
    try {
      const [ours, theirs] = [lead.connection.status.irreversible, connection.status.irreversible]
      if (theirs.num < request.first) return undefined
      const [lower, higher, asked] = ours.num < theirs.num ? [ours, theirs, endpoint] : [theirs, ours, lead.endpoint]
      const twin =
        lower.num === higher.num ? higher : await asked.blockIdAt(lower.num, this.chainId, this.timeoutMs, signal)
      agrees = twin?.id === lower.id
      if (twin && !agrees) endpoint.fail(`its final block ${lower.num} is not that of ${lead.endpoint.name}`, true)
      return agrees ? connection : undefined
    } finally {
      if (!agrees) connection.socket.close()
    }
  }

  /** The best endpoint for the request's first block. */
  private async choose(request: BlockRequest, signal: AbortSignal): Promise<Connected> {
    const { first } = request
    const lesser: (Connected & { flaw: Flaw })[] = []
    const faults = new Faults(this.options.stallMs)
    let nextHeld = Number.POSITIVE_INFINITY
    try {
      for (const endpoint of this.bestFirst()) {
        const connection = await this.connectFor(endpoint, request, signal).catch((error) =>
          faults.add(endpoint, error),
        )
        if (!connection) continue
        const { status } = connection
        const held = endpoint.firstHeld(status, request, first)
        const snapshot = request.inFull ? undefined : endpoint.snapshotAt(status)
        const flaw = held === first ? flawOf(endpoint, status, request) : snapshot === first ? 'no actions' : 'not held'
        if (!flaw) return { endpoint, connection }
        if (flaw === 'not held') connection.socket.close()
        else lesser.push({ endpoint, connection, flaw })
        nextHeld = Math.min(nextHeld, snapshot && snapshot > first ? snapshot : held)
      }
      // A whole state hides what its block changed, so it is taken only when nothing better can be had.
      const usable = lesser.filter(({ flaw }) => (flaw === 'behind' ? request.waits : !faults.mayComeBack))
      const chosen = usable.find(({ flaw }) => flaw === 'maybe whole state') ?? usable[0]
      if (chosen) {
        lesser.splice(lesser.indexOf(chosen), 1)
        return chosen
      }
      if (lesser.length === 0 && !faults.mayComeBack && Number.isFinite(nextHeld)) throw new NotHeld(first, nextHeld)
      throw faults.first ?? new EndpointFault(`no SHiP endpoint has reached block ${first}`)
    } finally {
      for (const { connection } of lesser) connection.socket.close()
    }
  }

  /** A block's id, which a node knows for as long as any of its logs holds the block. Undefined if none does. */
  async blockIdAt(num: number, signal: AbortSignal): Promise<{ id: string; isFinal: boolean } | undefined> {
    const faults = new Faults(this.options.stallMs)
    let hasAnswer = false
    for (const endpoint of this.bestFirst()) {
      try {
        const found = await endpoint.blockIdAt(num, this.chainId, this.timeoutMs, signal)
        if (found) return found
        hasAnswer = true
      } catch (error) {
        faults.add(endpoint, error)
      }
    }
    if (faults.mayComeBack || !hasAnswer) throw faults.first
    return undefined
  }

  private async connectFor(
    endpoint: ShipEndpoint,
    request: BlockRequest,
    signal: AbortSignal,
  ): Promise<ShipConnection> {
    const connection = await endpoint.connect(this.chainId, this.timeoutMs, signal)
    try {
      endpoint.checkLogs(connection.status, request)
      return connection
    } catch (error) {
      connection.socket.close()
      throw error
    }
  }

  /** Those that are up, in the order given; then those that failed longest ago. */
  private bestFirst(): ShipEndpoint[] {
    const rank = ({ error, failedAt }: ShipEndpoint): number => (error === undefined ? 0 : failedAt)
    return this.all.toSorted((a, b) => Number(a.refused) - Number(b.refused) || rank(a) - rank(b))
  }

  private async statusOf(endpoint: ShipEndpoint, signal: AbortSignal): Promise<StatusResult> {
    const { socket, status } = await endpoint.connect(this.chainId, this.timeoutMs, signal)
    socket.close()
    return status
  }

  private stream(
    endpoint: ShipEndpoint,
    connection: ShipConnection,
    asked: BlockRequest,
    signal: AbortSignal,
  ): ShipStream {
    const { status } = connection
    // The first block of all, and a snapshot, bring ABIs that no action sets. Their deltas are worth a request of their
    // own.
    const bringsAbis = asked.first === 1 || asked.first === endpoint.snapshotAt(status)
    const skipsState = asked.deltas && endpoint.wholeStateIn(status, asked.first)?.tooLarge
    const request = {
      ...asked,
      ...(bringsAbis && !asked.deltas && { deltas: true, last: asked.first }),
      ...(skipsState && { deltas: false, last: asked.first }),
      have: asked.have.filter(({ num }) => endpoint.firstHeld(status, asked, num) === num),
    }
    const stream = new ShipStream(endpoint, connection, request, skipsState)
    closeAtAbort(stream, signal)
    void this.watchForStall(stream)
    void this.watchForBetter(stream)
    return stream
  }

  /**
   * Silence may be a stuck socket or a halted chain. It is the first if some endpoint, on a new connection, has the
   * next block.
   */
  private async watchForStall(stream: ShipStream): Promise<void> {
    const { stallMs } = this.options
    const { socket } = stream.connection
    let [bytesRead, busyAt] = [0, 0]
    const isSilent = (): boolean => {
      // A large block that is still arriving is progress; reports of a new head are not.
      if (stream.hasQueued || socket.bytesRead > bytesRead + 2 ** 14) busyAt = performance.now()
      bytesRead = socket.bytesRead
      return !stream.signal.aborted && performance.now() - Math.max(busyAt, stream.progressAt) >= stallMs
    }
    while (!stream.signal.aborted) {
      await sleep(Math.min(200, stallMs / 4), stream.signal)
      if (!isSilent()) continue
      const wentOn = await Promise.any(this.all.map((endpoint) => this.hasNext(endpoint, stream))).catch(() => false)
      // The block may have been made this very moment.
      await sleep(wentOn ? 100 : Math.min(stallMs, 1000), stream.signal)
      if (wentOn && isSilent()) stream.blame(`it sent no block for ${stallMs} ms, while the chain went on`)
    }
  }

  private async hasNext(endpoint: ShipEndpoint, { request, expected, signal }: ShipStream): Promise<true> {
    const needed = Math.max(expected, request.first)
    const status = endpoint.refused ? undefined : await this.statusOf(endpoint, signal)
    const newest = request.irreversibleOnly ? status?.irreversible : status?.head
    if (status && newest && newest.num >= needed && endpoint.firstHeld(status, request, needed) === needed) return true
    throw new Error('it does not have the next block')
  }

  /** Ends a stream from a backup once a preferred endpoint has delivered a current block. */
  private async watchForBetter(stream: ShipStream): Promise<void> {
    const preferred = this.all.slice(0, this.all.indexOf(stream.endpoint))
    while (preferred.length > 0 && !stream.signal.aborted) {
      await sleep(PROBE_EVERY_MS, stream.signal)
      for (const endpoint of preferred) {
        if (endpoint.refused && Date.now() - endpoint.failedAt < PROBE_REFUSED_EVERY_MS) continue
        if (await this.delivers(endpoint, stream).catch(() => false)) {
          endpoint.recover()
          stream.close()
          return
        }
      }
    }
  }

  private async delivers(endpoint: ShipEndpoint, { request, expected, lastId, signal }: ShipStream): Promise<boolean> {
    const block = Math.max(expected - 1, request.first - 1, 1)
    const connection = await endpoint.connect(this.chainId, this.timeoutMs, signal)
    const { status } = connection
    const isCostly = request.deltas && endpoint.mayHaveWholeStateIn(status, block)
    if (isCostly || endpoint.firstHeld(status, request, block) > block) {
      connection.socket.close()
      return false
    }
    const probe = new ShipStream(endpoint, connection, { ...request, first: block, last: block, have: [] })
    closeAtAbort(probe, signal)
    try {
      const delivered = await probe.next(PROBE_EVERY_MS)
      if (typeof delivered !== 'object') return false
      // One that was refused must also have come over to our branch.
      return !endpoint.refused || (block === expected - 1 && delivered.id === lastId)
    } finally {
      probe.close()
    }
  }
}
