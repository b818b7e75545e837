import { createHash } from 'node:crypto'
import type { Logger } from 'pino'
import type { Position, StatusResult } from '../../antelope/ship/protocol.js'
import { messageOf } from '../../runtime/errors.js'
import { publicUrl } from '../../runtime/redact.js'
import { connectShip, type ShipConnection } from './connection.js'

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
  /** Take no block that has the node's whole state in place of its own deltas. */
  inFull?: boolean
  /** Do without the blocks themselves, which a node may prune before their traces and deltas. */
  withoutHeaders?: boolean
  /** The node knows every block to be final, so it answers each with one message. */
  allFinal?: boolean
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

export interface Connected {
  endpoint: ShipEndpoint
  connection: ShipConnection
}

export interface EndpointOptions {
  log: Logger
  maxMessageBytes: number
  onFault(): void
}

const HOLE_MEMORY_MS = 10 * 60_000

/** A SHiP URL, and what is known of the node behind it. */
export class ShipEndpoint {
  readonly name: string
  /** Tells its URL from any other, and shows none of its secrets. */
  readonly key: string
  /** The block with whose whole state its state log was seen to begin. */
  logBegunAt: number | undefined
  /** Why it is down. */
  error: string | undefined
  downSince = 0
  failedAt = 0
  /** It is of another chain, or contradicts a final block, so it is rarely worth a try. */
  refused = false
  /** Blocks that its status promises and that it does not deliver. */
  private holes: { first: number; last: number; until: number }[] = []
  /** Blocks in which it was seen to have its whole state, with where its state log began then. */
  private readonly wholeStates = new Map<number, { logBegin: number; tooLarge: boolean }>()
  private readonly lackedOnce = new Set<number>()

  constructor(
    private readonly url: string,
    private readonly options: EndpointOptions,
  ) {
    this.name = publicUrl(url)
    this.key = createHash('sha256').update(url).digest('hex').slice(0, 8)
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

  async blockIdAt(
    num: number,
    chainId: string | undefined,
    timeoutMs: number,
    signal: AbortSignal,
  ): Promise<{ id: string; isFinal: boolean } | undefined> {
    const { socket, protocol, status } = await this.connect(chainId, timeoutMs, signal)
    try {
      if (num > status.head.num) return undefined
      const noParts = { block: false, traces: false, deltas: false }
      socket.send(
        protocol.blocksRequest({ first: num, end: num + 1, credits: 1, have: [], irreversibleOnly: false, ...noParts }),
      )
      const message = await socket.take(timeoutMs)
      const result = message && protocol.readResult(message)
      if (result?.kind !== 'block') throw new Error(`it did not answer a request for block ${num}`)
      return result.block?.num === num ? { id: result.block.id, isFinal: result.irreversible.num >= num } : undefined
    } catch (error) {
      throw this.fail(messageOf(error))
    } finally {
      socket.close()
    }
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

  noteWholeState({ state }: StatusResult, block: number, tooLarge = false): void {
    this.wholeStates.set(block, { logBegin: state.begin, tooLarge })
    if (block === state.begin && !tooLarge) this.logBegunAt = block
  }

  /** What was seen of the block, unless the node has been given an older log since. */
  wholeStateIn({ state }: StatusResult, block: number): { tooLarge: boolean } | undefined {
    const seen = this.wholeStates.get(block)
    if (seen) return seen.logBegin <= state.begin ? seen : undefined
    return block === this.logBegunAt && block === state.begin ? { tooLarge: false } : undefined
  }

  /** The first block of a state log holds the whole state, unless the log was pruned. Only reading it tells. */
  mayHaveWholeStateIn(status: StatusResult, block: number): boolean {
    return (block > 1 && block === beginOf(status, 'state')) || this.wholeStateIn(status, block) !== undefined
  }

  /** Throws if the node does not keep a log that the request needs. */
  checkLogs(status: StatusResult, { traces, deltas }: BlockRequest): void {
    const isOff = (log: 'traces' | 'state'): boolean => status.head.num > 2 && status[log].begin >= status[log].end
    // A node that was restored a moment ago has no traces yet.
    const flags = [
      ...(traces && isOff('traces') && !restoredAt(status) ? ['trace-history'] : []),
      ...(deltas && isOff('state') ? ['chain-state-history'] : []),
    ]
    if (flags.length === 0) return
    const lines = flags.map((flag) => `"${flag} = true"`).join(' and ')
    throw this.fail(`it has ${flags.join(' and ')} off: put ${lines} in the node's config.ini, and restart the node`)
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
    const first = this.pastHoles(held)
    const isRefused = request.inFull && request.deltas && this.wholeStateIn(status, first)
    return isRefused ? this.firstHeld(status, request, first + 1) : first
  }

  /** The end of the run from `first` of final blocks that it has in full. It is under `first` if there is none. */
  finalRunEnd(status: StatusResult, request: BlockRequest, first: number): number {
    if (this.firstHeld(status, request, first) > first) return first - 1
    const holes = this.holes.filter(({ until }) => until > Date.now()).map((hole) => hole.first)
    const states = request.deltas ? [beginOf(status, 'state'), ...this.wholeStates.keys()] : []
    const breaks = [...holes, ...states.filter((block) => this.mayHaveWholeStateIn(status, block))]
    return Math.min(status.irreversible.num, ...breaks.filter((block) => block >= first).map((block) => block - 1))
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
