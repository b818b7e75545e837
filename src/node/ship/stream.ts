import type { BlockResult, Position, ShipProtocol, StatusResult } from '../../antelope/ship/protocol.js'
import { messageOf } from '../../runtime/errors.js'
import { MessageTooLarge, type ShipConnection } from './connection.js'
import { type BlockRequest, EndpointFault, type ShipEndpoint } from './endpoint.js'
import { isWholeState, SYSTEM_ACCOUNT } from './whole-state.js'

/** A block with all the parts that were asked for. */
export interface ShipBlock {
  num: number
  /** Undefined only for a restored node's first block that was too large to receive. */
  id: string | undefined
  previous: string | undefined
  /** Set if the node has its whole state in place of the block's deltas. They are absent if they were too large. */
  wholeState?: boolean
  /** Absent if not asked for, and in a restored node's first block, which is a whole state and nothing else. */
  header?: { timestampMs: number; producer: string }
  traces?: Buffer
  deltas?: Buffer
  nodeHead: number
  nodeIrreversible: Position
}

export interface SentBlock extends ShipBlock {
  sender: { endpoint: ShipEndpoint; protocol: ShipProtocol }
}

/** The blocks of a request, in order. */
export interface BlockStream {
  /** The endpoint that was chosen for the request, and its status at that time. */
  readonly endpoint: ShipEndpoint
  readonly status: StatusResult
  readonly request: BlockRequest
  /** The block that should come next, unless there is a fork. */
  readonly expected: number
  /** Whether more has arrived already. */
  readonly hasQueued: boolean
  /** The next block; 'quiet' if none comes within `patienceMs`; 'ended' after the last one, or a plain `close()`. */
  next(patienceMs?: number): Promise<SentBlock | 'quiet' | 'ended'>
  /** Ends the stream. With a `reason`, `next` throws it. */
  close(reason?: Error): void
  /**
   * Ends the stream, and marks as down, or as refused, the endpoint that sent the block, by default the last one.
   * Returns the error to throw.
   */
  blame(reason: string, refused?: boolean, block?: SentBlock): EndpointFault
  /** Tells that blocks were stored. That clears their endpoint, unless it has failed since it sent them. */
  markHealthy(): void
}

/** Credits are given for about this many bytes, so that a slow database holds the node back. */
const WINDOW_BYTES = 8 * 2 ** 20
const FEWEST_CREDITS = 8
const MOST_CREDITS = 1024
const LONGEST_HOLE = 100_000

/** The blocks of one request on one connection. */
export class ShipStream implements BlockStream {
  readonly protocol: ShipProtocol
  readonly status: StatusResult
  expected: number
  /** The id of the last block that it gave. */
  lastId: string | undefined
  /** When it last gave a block. */
  progressAt = performance.now()
  private readonly closing = new AbortController()
  private credits: number
  private meanBytes = 0
  private closedBy: Error | 'request' | undefined
  private gaveLast = false

  constructor(
    readonly endpoint: ShipEndpoint,
    readonly connection: ShipConnection,
    readonly request: BlockRequest,
    /** Its one block is a whole state that is too large, so the request leaves the deltas out. */
    private readonly skipsState = false,
  ) {
    this.protocol = connection.protocol
    this.status = connection.status
    this.expected = request.first
    this.credits = Math.min(request.allFinal ? MOST_CREDITS : FEWEST_CREDITS, this.mostToCome(request.first))
    const end = Math.min(request.last + 1, 0xffffffff)
    const block = !request.withoutHeaders
    connection.socket.send(this.protocol.blocksRequest({ ...request, end, credits: this.credits, block }))
  }

  /** Aborts when the stream is closed. */
  get signal(): AbortSignal {
    return this.closing.signal
  }

  get hasQueued(): boolean {
    return this.connection.socket.queued > 0
  }

  async next(patienceMs?: number): Promise<SentBlock | 'quiet' | 'ended'> {
    try {
      while (!this.closedBy && !this.gaveLast) {
        const result = await this.receive(patienceMs)
        if (!result) return 'quiet'
        // EOSIO 2.0 reports each new head, also while the block that was asked for lies ahead.
        const available = this.request.irreversibleOnly ? result.irreversible.num : result.head.num
        if (!result.block && this.expected > available) continue
        const block = this.complete(result) ?? (await this.reportIncomplete(result))
        if (block.wholeState) this.meetWholeState(block.num)
        this.expected = block.num + 1
        this.lastId = block.id
        this.gaveLast = block.num >= this.request.last
        this.progressAt = performance.now()
        return block
      }
    } catch (error) {
      if (!this.closedBy) return this.explain(error)
    }
    if (this.closedBy instanceof Error) throw this.closedBy
    return 'ended'
  }

  close(reason?: Error): void {
    this.closedBy ??= reason ?? 'request'
    this.connection.socket.close()
    this.closing.abort()
  }

  blame(reason: string, refused = false): EndpointFault {
    const fault = this.endpoint.fail(reason, refused)
    this.close(fault)
    return fault
  }

  markHealthy(): void {
    if (!(this.closedBy instanceof Error)) this.endpoint.recover()
  }

  /** EOSIO 2.0 spends spare credits on news of its head, which the connection's next request would then receive. */
  private mostToCome(first: number): number {
    return this.request.allFinal ? this.request.last - first + 1 : Number.POSITIVE_INFINITY
  }

  private async receive(patienceMs?: number): Promise<BlockResult | undefined> {
    const message = await this.connection.socket.take(patienceMs)
    if (!message) return undefined
    this.meanBytes = this.meanBytes ? this.meanBytes * 0.9 + message.length * 0.1 : message.length
    const fitting = Math.max(FEWEST_CREDITS, Math.min(MOST_CREDITS, Math.floor(WINDOW_BYTES / this.meanBytes)))
    const window = Math.min(fitting, this.mostToCome(this.expected + 1))
    if (--this.credits <= window * 0.75 && this.credits < window) {
      this.connection.socket.send(this.protocol.ack(window - this.credits))
      this.credits = window
    }
    const result = this.protocol.readResult(message)
    if (result.kind !== 'block') throw new Error('it sent a status in place of a block')
    return result
  }

  private complete(result: BlockResult): SentBlock | undefined {
    const { block, header, traces, deltas, head, irreversible } = result
    if (!block) return undefined
    const { num, id } = block
    // A pruned node's first block has no prev_block, but its header still names the parent.
    const previous = num === 1 ? undefined : (header?.previous ?? result.previous?.id)
    if (
      Number.parseInt(id.slice(0, 8), 16) !== num ||
      (num > 1 && result.previous && result.previous.id !== previous)
    ) {
      throw new Error(`its message for block ${num} contradicts itself`)
    }
    if (num > this.expected && num > this.request.first)
      throw new Error(`it went on with block ${num}, not ${this.expected}`)
    const place = { sender: this, num, id, previous, nodeHead: head.num, nodeIrreversible: irreversible }
    const hasHeader = header || this.request.withoutHeaders
    const hasTraces = num === 1 || traces || !this.request.traces
    const hasDeltas = num === 1 || deltas || !this.request.deltas
    if (hasHeader && hasTraces && hasDeltas) {
      const wholeState = this.skipsState || (deltas && isWholeState(this.protocol, num, deltas))
      return { ...place, header, traces, deltas, wholeState }
    }
    return this.isRestoredState(result) ? { ...place, deltas, wholeState: true } : undefined
  }

  /** Such a node has the block itself only if it kept its block log. A pruned node's deltas lack the system account. */
  private isRestoredState({ block, traces, deltas }: BlockResult): boolean {
    if (traces || !deltas || block?.num !== this.status.state.begin) return false
    return this.protocol.listsAccount(deltas, SYSTEM_ACCOUNT)
  }

  private meetWholeState(num: number): void {
    this.endpoint.noteWholeState(this.status, num, this.skipsState)
    if (this.request.inFull) throw this.giveWay(`it has its whole state in place of the deltas of block ${num}`)
  }

  /** Ends the stream, so that the block is asked for in another way. The endpoint has done nothing wrong. */
  private giveWay(reason: string): EndpointFault {
    const fault = new EndpointFault(`SHiP ${this.endpoint.name}: ${reason}`)
    this.close(fault)
    return fault
  }

  /** A block without its parts is never an empty block. If it stays so, this finds out how many follow. */
  private async reportIncomplete(result: BlockResult): Promise<never> {
    const first = result.block?.num ?? this.expected
    if (first <= result.irreversible.num && this.endpoint.lacksAgain(first)) {
      const end = Math.min(this.request.last, result.irreversible.num, first + LONGEST_HOLE)
      for (this.expected = first + 1; this.expected <= end; this.expected++) {
        const following = await this.receive(5000)
        if (!following || this.complete(following)) break
      }
      this.endpoint.addHole(first, this.expected - 1)
    }
    throw new Error(`it sent block ${first} without ${this.lackingPart(result)}`)
  }

  private lackingPart({ block, header, traces }: BlockResult): string {
    if (!block) return 'any of its parts: its logs do not hold it'
    if (!header && !this.request.withoutHeaders)
      return 'the block itself: its block log is shorter than its State History (see max-retained-block-files)'
    return this.request.traces && !traces
      ? 'its traces (is trace-history on?)'
      : 'its deltas (is chain-state-history on?)'
  }

  private explain(error: unknown): SentBlock {
    if (error instanceof MessageTooLarge) {
      const { status } = this
      const num = this.expected
      if (this.endpoint.snapshotAt(status) === num) {
        this.close()
        return {
          sender: this,
          num,
          id: undefined,
          previous: undefined,
          wholeState: true,
          nodeHead: status.head.num,
          nodeIrreversible: status.irreversible,
        }
      }
      if (this.request.deltas && this.endpoint.mayHaveWholeStateIn(status, num)) {
        this.endpoint.noteWholeState(status, num, true)
        throw this.giveWay(`the state in block ${num} is over SHIP_MAX_MESSAGE_MB`)
      }
      if (this.endpoint.lacksAgain(num)) this.endpoint.addHole(num, num)
    }
    throw this.blame(messageOf(error))
  }
}
