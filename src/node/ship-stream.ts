import { NameSet } from '../antelope/name.js'
import type { BlockResult, Position, ShipProtocol } from '../antelope/ship/protocol.js'
import { messageOf } from '../runtime/errors.js'
import { MessageTooLarge, type ShipConnection } from './ship-connection.js'
import type { BlockRequest, EndpointFault, ShipEndpoint } from './ship-endpoint.js'

/** A block with all the parts that were asked for. */
export interface ShipBlock {
  num: number
  /** Undefined only for a snapshot that was too large to receive. */
  id: string | undefined
  previous: string | undefined
  /** Absent in a snapshot: a restored node's first block, whose deltas are the whole state. */
  header?: { timestampMs: number; producer: string }
  traces?: Buffer
  deltas?: Buffer
  nodeHead: number
  nodeIrreversible: Position
}

/** Credits are given for about this many bytes, so that a slow database holds the node back. */
const WINDOW_BYTES = 8 * 2 ** 20
const FEWEST_CREDITS = 8
const MOST_CREDITS = 1024
const LONGEST_HOLE = 100_000

/** The blocks of one request on one connection. */
export class ShipStream {
  readonly protocol: ShipProtocol
  /** The block that should come next, unless there is a fork. */
  expected: number
  /** The id of the last block that it gave. */
  lastId: string | undefined
  /** When it last gave a block. */
  progressAt = performance.now()
  private readonly closing = new AbortController()
  private credits = FEWEST_CREDITS
  private meanBytes = 0
  private closedBy: Error | 'request' | undefined
  private gaveLast = false

  constructor(
    readonly endpoint: ShipEndpoint,
    readonly connection: ShipConnection,
    readonly request: BlockRequest,
  ) {
    this.protocol = connection.protocol
    this.expected = request.first
    const end = Math.min(request.last + 1, 0xffffffff)
    connection.socket.send(this.protocol.blocksRequest({ ...request, end, credits: this.credits, block: true }))
  }

  /** Aborts when the stream is closed. */
  get signal(): AbortSignal {
    return this.closing.signal
  }

  /** Whether more has arrived already. */
  get hasQueued(): boolean {
    return this.connection.socket.queued > 0
  }

  /** The next block; 'quiet' if none comes within `patienceMs`; 'ended' after the last one, or a plain `close()`. */
  async next(patienceMs?: number): Promise<ShipBlock | 'quiet' | 'ended'> {
    try {
      while (!this.closedBy && !this.gaveLast) {
        const result = await this.receive(patienceMs)
        if (!result) return 'quiet'
        // EOSIO 2.0 reports each new head, also while the block that was asked for lies ahead.
        const available = this.request.irreversibleOnly ? result.irreversible.num : result.head.num
        if (!result.block && this.expected > available) continue
        const block = this.complete(result) ?? (await this.reportIncomplete(result))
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

  /** Ends the stream. With a `reason`, `next` throws it. */
  close(reason?: Error): void {
    this.closedBy ??= reason ?? 'request'
    this.connection.socket.close()
    this.closing.abort()
  }

  /** Ends the stream and marks its endpoint as down, or as refused. Returns the error to throw. */
  blame(reason: string, refused = false): EndpointFault {
    const fault = this.endpoint.fail(reason, refused)
    this.close(fault)
    return fault
  }

  /** Tells that blocks of this stream were stored. That clears its endpoint, unless it has failed since it sent them. */
  vouch(): void {
    if (!(this.closedBy instanceof Error)) this.endpoint.recover()
  }

  private async receive(patienceMs?: number): Promise<BlockResult | undefined> {
    const message = await this.connection.socket.take(patienceMs)
    if (!message) return undefined
    this.meanBytes = this.meanBytes ? this.meanBytes * 0.9 + message.length * 0.1 : message.length
    const window = Math.max(FEWEST_CREDITS, Math.min(MOST_CREDITS, Math.floor(WINDOW_BYTES / this.meanBytes)))
    if (--this.credits <= window * 0.75) {
      this.connection.socket.send(this.protocol.ack(window - this.credits))
      this.credits = window
    }
    const result = this.protocol.readResult(message)
    if (result.kind !== 'block') throw new Error('it sent a status in place of a block')
    return result
  }

  private complete(result: BlockResult): ShipBlock | undefined {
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
    const hasParts = num === 1 || ((traces || !this.request.traces) && (deltas || !this.request.deltas))
    const whole = header ? hasParts : this.isSnapshot(result)
    return whole
      ? { num, id, previous, header, traces, deltas, nodeHead: head.num, nodeIrreversible: irreversible }
      : undefined
  }

  /** A pruned node's first deltas can look the same from outside, but only the whole state holds the system account. */
  private isSnapshot({ block, traces, deltas }: BlockResult): boolean {
    if (traces || !deltas || block?.num !== this.connection.status.state.begin) return false
    return this.protocol.scanDeltas(deltas, new NameSet(['eosio'])).abis.length > 0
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
    const part = !result.header ? 'the block' : this.request.traces && !result.traces ? 'its traces' : 'its deltas'
    throw new Error(`it sent block ${first} without ${part} (are trace-history and chain-state-history on?)`)
  }

  private explain(error: unknown): ShipBlock {
    if (error instanceof MessageTooLarge) {
      const { status } = this.connection
      const num = this.expected
      if (this.endpoint.snapshotAt(status) === num) {
        this.close()
        return {
          num,
          id: undefined,
          previous: undefined,
          nodeHead: status.head.num,
          nodeIrreversible: status.irreversible,
        }
      }
      if (this.endpoint.lacksAgain(num)) this.endpoint.addHole(num, num)
    }
    throw this.blame(messageOf(error))
  }
}
