import type { Logger } from 'pino'
import type { Position, StatusResult } from '../antelope/ship/protocol.js'
import { messageOf } from '../runtime/errors.js'
import { publicUrl } from '../runtime/redact.js'
import { connectShip, type ShipConnection } from './ship-connection.js'

export interface BlockRequest {
  first: number
  /** Infinity follows the head. */
  last: number
  /** The reversible blocks that we have, so that the node can go back to the first one that was replaced. */
  have: Position[]
  irreversibleOnly: boolean
  traces: boolean
  deltas: boolean
  /** Whether to wait for blocks that the node does not have yet. */
  waits: boolean
}

/** The request for a range that the node should already have. */
export function closedRequest(
  { first, last }: Pick<BlockRequest, 'first' | 'last'>,
  { traces, deltas }: Pick<BlockRequest, 'traces' | 'deltas'>,
): BlockRequest {
  return { first, last, traces, deltas, have: [], irreversibleOnly: false, waits: false }
}

/** One endpoint's failure, which is already logged. Another endpoint, or a later try, may do better. */
export class EndpointFault extends Error {}

export class WrongChain extends EndpointFault {}

export interface EndpointOptions {
  log: Logger
  maxMessageBytes: number
  onFault(): void
}

const HOLE_MEMORY_MS = 10 * 60_000

/** A SHiP URL, and what is known of the node behind it. */
export class ShipEndpoint {
  readonly name: string
  /** Why it is down. */
  error: string | undefined
  downSince = 0
  failedAt = 0
  /** It is of another chain, or contradicts a final block, so it is rarely worth a try. */
  refused = false
  /** Blocks that its status promises and that it does not deliver. */
  private holes: { first: number; last: number; until: number }[] = []
  private readonly lackedOnce = new Set<number>()

  constructor(
    private readonly url: string,
    private readonly options: EndpointOptions,
  ) {
    this.name = publicUrl(url)
  }

  async connect(chainId: string | undefined, timeoutMs: number, signal?: AbortSignal): Promise<ShipConnection> {
    const { maxMessageBytes } = this.options
    const connection = await connectShip(this.url, { maxMessageBytes, timeoutMs, signal }).catch((error) => {
      signal?.throwIfAborted()
      throw this.fail(messageOf(error))
    })
    // EOSIO 2.0 does not tell its chain id. There, only the links between blocks guard us.
    const { chainId: theirs } = connection.status
    if (chainId && theirs && theirs !== chainId) {
      connection.socket.close()
      throw new WrongChain(this.fail(`it is of another chain, ${theirs}`, true).message)
    }
    return connection
  }

  fail(reason: string, refused = false): EndpointFault {
    if (this.error === undefined || refused !== this.refused) {
      this.options.log.warn(`SHiP ${this.name} is ${refused ? 'refused' : 'down'}: ${reason}`)
    }
    if (this.error === undefined) this.downSince = Date.now()
    Object.assign(this, { error: reason, refused, failedAt: Date.now() })
    this.options.onFault()
    return new EndpointFault(`SHiP ${this.name}: ${reason}`)
  }

  recover(): void {
    if (this.error === undefined) return
    this.options.log.info(`SHiP ${this.name} is up again`)
    this.error = undefined
    this.refused = false
  }

  /** A block can come without its parts just once, so only the second time counts as proof. */
  lacksAgain(block: number): boolean {
    if (this.lackedOnce.delete(block)) return true
    if (this.lackedOnce.size > 100) this.lackedOnce.clear()
    this.lackedOnce.add(block)
    return false
  }

  addHole(first: number, last: number): void {
    this.holes = this.holes.filter(({ until }) => until > Date.now())
    this.holes.push({ first, last, until: Date.now() + HOLE_MEMORY_MS })
    this.holes.sort((a, b) => a.first - b.first)
  }

  /** The lowest block from `block` on that it has, or will have, with the parts that are asked for. */
  firstHeld(status: StatusResult, request: BlockRequest, block: number): number {
    const restored = restoredAt(status)
    const held = Math.max(
      block,
      request.traces ? beginOf(status, 'traces') : 0,
      request.deltas ? beginOf(status, 'state') : 0,
      restored ? restored + 1 : 0,
    )
    return this.pastHoles(held)
  }

  /** The block that holds the whole state, if the node seems to have started from a snapshot. */
  snapshotAt(status: StatusResult): number | undefined {
    const block = restoredAt(status)
    return block && this.pastHoles(block) === block ? block : undefined
  }

  private pastHoles(block: number): number {
    return this.holes.reduce(
      (at, { first, last, until }) => (first <= at && at <= last && until > Date.now() ? last + 1 : at),
      block,
    )
  }
}

/** Block 1 has no traces, and on older nodes no deltas, so a log that begins at 2 is whole. */
function beginOf(status: StatusResult, log: 'traces' | 'state'): number {
  const { begin, end } = status[log]
  const first = begin < end ? begin : status.head.num + 1
  return first <= 2 ? 1 : first
}

function restoredAt(status: StatusResult): number | undefined {
  const state = beginOf(status, 'state')
  return state > 1 && beginOf(status, 'traces') === state + 1 ? state : undefined
}
