import type { Logger } from 'pino'
import type { StatusResult } from '../antelope/ship/protocol.js'
import { UsageError } from '../runtime/errors.js'
import { sleep } from '../runtime/waiting.js'
import type { ShipConnection } from './ship-connection.js'
import { type BlockRequest, closedRequest, EndpointFault, ShipEndpoint, WrongChain } from './ship-endpoint.js'
import { type ShipBlock, ShipStream } from './ship-stream.js'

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

const SHORTEST_TIMEOUT_MS = 1500
const LONGEST_TIMEOUT_MS = 5000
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
    const { first } = request
    const lesser: { endpoint: ShipEndpoint; connection: ShipConnection; restored: boolean }[] = []
    let fault: EndpointFault | undefined
    let nextHeld = Number.POSITIVE_INFINITY
    let mayComeBack = false
    try {
      for (const endpoint of this.bestFirst()) {
        const connection = await endpoint.connect(this.chainId, this.timeoutMs, signal).catch((error) => {
          if (!(error instanceof EndpointFault)) throw error
          fault ??= error
          mayComeBack ||= !endpoint.refused && Date.now() - endpoint.downSince < 2 * this.options.stallMs
        })
        if (!connection) continue
        const { status } = connection
        const [held, snapshot] = [endpoint.firstHeld(status, request, first), endpoint.snapshotAt(status)]
        if (held === first && status.head.num >= (request.waits ? first - 1 : first)) {
          return this.stream(endpoint, connection, request, signal)
        }
        if (held === first || snapshot === first) lesser.push({ endpoint, connection, restored: snapshot === first })
        else connection.socket.close()
        nextHeld = Math.min(nextHeld, snapshot && snapshot > first ? snapshot : held)
      }
      // A snapshot has no actions, so it is taken only when nothing better can be had.
      const chosen = lesser.find(({ restored }) => (restored ? !mayComeBack : request.waits))
      if (chosen) {
        lesser.splice(lesser.indexOf(chosen), 1)
        return this.stream(chosen.endpoint, chosen.connection, request, signal)
      }
      if (lesser.length === 0 && !mayComeBack && Number.isFinite(nextHeld)) throw new NotHeld(first, nextHeld)
      throw fault ?? new EndpointFault(`no SHiP endpoint has reached block ${first}`)
    } finally {
      for (const { connection } of lesser) connection.socket.close()
    }
  }

  /** One block, or undefined if no endpoint holds it. */
  async blockAt(num: number, signal: AbortSignal): Promise<ShipBlock | undefined> {
    const request = closedRequest({ first: num, last: num }, { traces: true, deltas: false })
    const stream = await this.open(request, signal).catch((error) => {
      if (!(error instanceof NotHeld)) throw error
    })
    const block = await stream?.next().finally(() => stream.close())
    signal.throwIfAborted()
    return typeof block === 'object' ? block : undefined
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
    // The first block of all, and a snapshot, bring ABIs that no action sets. Their deltas are worth a request of their own.
    const bringsAbis = asked.first === 1 || asked.first === endpoint.snapshotAt(status)
    const stream = new ShipStream(endpoint, connection, {
      ...asked,
      ...(bringsAbis && !asked.deltas && { deltas: true, last: asked.first }),
      have: asked.have.filter(({ num }) => endpoint.firstHeld(status, asked, num) === num),
    })
    signal.addEventListener('abort', () => stream.close(), { signal: stream.signal })
    if (signal.aborted) stream.close()
    void this.watchForStall(stream)
    void this.watchForBetter(stream)
    return stream
  }

  /** Silence may be a stuck socket or a halted chain. It is the first if some endpoint, on a new connection, has the next block. */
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
    if (endpoint.firstHeld(connection.status, request, block) > block) {
      connection.socket.close()
      return false
    }
    const probe = new ShipStream(endpoint, connection, { ...request, first: block, last: block, have: [] })
    signal.addEventListener('abort', () => probe.close(), { signal: probe.signal })
    try {
      const delivered = !signal.aborted && (await probe.next(PROBE_EVERY_MS))
      if (typeof delivered !== 'object') return false
      // One that was refused must also have come over to our branch.
      return !endpoint.refused || (block === expected - 1 && delivered.id === lastId)
    } finally {
      probe.close()
    }
  }
}
