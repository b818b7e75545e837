import type { Range } from '../../runtime/ranges.js'
import { Wakeup } from '../../runtime/waiting.js'
import type { ShipConnection } from './connection.js'
import type { BlockRequest, ShipEndpoint } from './endpoint.js'
import { type SentBlock, ShipStream } from './stream.js'

const FIRST_SLICE_BLOCKS = 8
const SLICE_MS = 500
/** Each slice begins with a round trip, in which the node is idle. A slice lasts at least this many. */
const SLICE_ROUND_TRIPS = 4
/** A lane is outrun if it takes this many times as long for a block, and a little more. */
const OUTRUN = { times: 3, plusMs: 100 }

/** One endpoint's part in a spread stream: a connection that reads slice after slice, and knows its own pace. */
export class Lane {
  /** Notified when the lane may have something to do. */
  readonly wakeup = new Wakeup()
  /** How many blocks it should be asked for at once. */
  sliceBlocks = FIRST_SLICE_BLOCKS
  /** The next block of its slice. */
  expected = 0
  hasFailed = false
  private msPerBlock = SLICE_MS / FIRST_SLICE_BLOCKS
  private slice = { first: 0, askedAt: 0 }
  private stream: ShipStream | undefined

  constructor(
    readonly endpoint: ShipEndpoint,
    readonly connection: ShipConnection,
    private readonly request: BlockRequest,
    private readonly stallMs: number,
  ) {}

  /** The end of the run from `first` that it can serve. */
  servesUpTo(first: number): number {
    return this.endpoint.finalRunEnd(this.connection.status, this.request, first)
  }

  /** Whether the other would have got much further with this lane's slice by now. */
  isOutrunBy(other: Lane): boolean {
    const { first, askedAt } = this.slice
    return performance.now() - askedAt > OUTRUN.plusMs + OUTRUN.times * other.msPerBlock * (this.expected - first + 1)
  }

  /** Throws an EndpointFault if the node fails or falls silent. */
  async *read({ first, last }: Range): AsyncGenerator<SentBlock> {
    const askedAt = performance.now()
    const request = { ...this.request, first, last, have: [], inFull: true, allFinal: true }
    const stream = new ShipStream(this.endpoint, this.connection, request)
    Object.assign(this, { stream, expected: first, slice: { first, askedAt } })
    let roundTripMs: number | undefined
    for (let block = await this.next(stream); block; block = await this.next(stream)) {
      roundTripMs ??= performance.now() - askedAt
      this.expected++
      yield block
    }
    this.msPerBlock = (performance.now() - askedAt) / (last - first + 1)
    const blocksInTime = Math.max(SLICE_MS, SLICE_ROUND_TRIPS * (roundTripMs ?? 0)) / this.msPerBlock
    this.sliceBlocks = Math.min(2 * this.sliceBlocks, blocksInTime)
  }

  close(): void {
    this.stream?.close()
    this.connection.socket.close()
    this.wakeup.notify()
  }

  private async next(stream: ShipStream): Promise<SentBlock | undefined> {
    const { socket } = this.connection
    try {
      for (;;) {
        const { bytesRead } = socket
        const block = await stream.next(this.stallMs)
        if (block === 'ended') return undefined
        if (block !== 'quiet' && block.num === this.expected) return block
        if (block !== 'quiet') throw stream.blame(`it sent block ${block.num} in place of ${this.expected}`)
        // A large block that is still arriving is progress.
        if (socket.bytesRead - bytesRead < 2 ** 14)
          throw stream.blame(`it sent no block for ${this.stallMs} ms, though it has block ${this.expected}`)
      }
    } catch (error) {
      this.hasFailed = true
      throw error
    }
  }
}
