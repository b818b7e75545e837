/**
 * Reads a range of final blocks from several endpoints at once, and gives them in order. So there is still one decoder
 * that sees every ABI change before the blocks after it, and nothing has to be assumed or stored again.
 *
 * The lead is the endpoint that would have served the range alone, and it holds all of it. Any other helps with the
 * blocks that it holds and knows to be final, once it has shown that its final blocks are the lead's. Each endpoint is
 * a lane, which claims the next slice whenever it is free. A slice is what that lane can read in about half a second,
 * so a slow node takes few blocks. If it still holds up the reader, a faster lane with nothing to do reads the same
 * blocks too. Lanes stay within AHEAD_BYTES of the reader.
 *
 * When a lane fails, the stream ends before the first block that is then left without one. The caller goes on from
 * what it has stored, as after any failure, and that endpoint is left out for a while.
 */
import type { StatusResult } from '../../antelope/ship/protocol.js'
import type { Range } from '../../runtime/ranges.js'
import { sleep, Wakeup } from '../../runtime/waiting.js'
import type { ShipConnection } from './connection.js'
import { type BlockRequest, type Connected, EndpointFault, type ShipEndpoint } from './endpoint.js'
import { Lane } from './lane.js'
import type { BlockStream, SentBlock } from './stream.js'

export interface SpreadOptions {
  lead: Connected
  others: ShipEndpoint[]
  /** Connects to one of the others. Undefined if it cannot help now. */
  join(endpoint: ShipEndpoint, signal: AbortSignal): Promise<ShipConnection | undefined>
  stallMs: number
}

interface Slice extends Range {
  lane: Lane
}

const AHEAD_BYTES = 48 * 2 ** 20
/** What a waiting block takes besides its traces and deltas. */
const BLOCK_BYTES = 2048
/** A lane that has had nothing to do for this long connects anew, and so learns what its node holds by then. */
const REJOIN_MS = 30_000
/** How often a free lane looks whether another is late. */
const LOOK_EVERY_MS = 50

const sizeOf = ({ traces, deltas }: SentBlock): number => BLOCK_BYTES + (traces?.length ?? 0) + (deltas?.length ?? 0)

export class SpreadStream implements BlockStream {
  readonly endpoint: ShipEndpoint
  readonly status: StatusResult
  expected: number
  private last: number
  private readonly lead: Lane
  private readonly lanes = new Set<Lane>()
  /** The slices that the reader has not passed, in order. */
  private readonly slices: Slice[] = []
  private unclaimed: number
  private readonly arrived = new Map<number, { block: SentBlock; lane: Lane }>()
  private arrivedBytes = 0
  private meanBytes = BLOCK_BYTES
  private readonly arrival = new Wakeup()
  /** Where the chain stands according to the lead. The others may lag. */
  private top: Pick<SentBlock, 'nodeHead' | 'nodeIrreversible'>
  /** The lane of the block that was given last, and those of the blocks since the last commit. */
  private source: Lane
  private readonly sources = new Set<Lane>()
  private readonly closing = new AbortController()
  private closedBy: Error | 'request' | undefined
  /** The failure for which `last` was lowered. */
  private fault: unknown

  constructor(
    readonly request: BlockRequest,
    private readonly options: SpreadOptions,
  ) {
    const { endpoint, connection } = options.lead
    this.endpoint = endpoint
    this.status = connection.status
    this.top = { nodeHead: this.status.head.num, nodeIrreversible: this.status.irreversible }
    this.expected = this.unclaimed = request.first
    this.last = request.last
    this.lead = this.source = new Lane(endpoint, connection, request, options.stallMs)
    void this.work(this.lead)
    for (const other of options.others) void this.helpFrom(other)
  }

  get signal(): AbortSignal {
    return this.closing.signal
  }

  get hasQueued(): boolean {
    return this.arrived.has(this.expected)
  }

  async next(patienceMs = Number.POSITIVE_INFINITY): Promise<SentBlock | 'quiet' | 'ended'> {
    const deadline = performance.now() + patienceMs
    while (!this.closedBy && this.expected <= this.last) {
      const block = this.take()
      if (block) return block
      if (performance.now() >= deadline) return 'quiet'
      await this.arrival.wait(deadline - performance.now())
    }
    if (this.closedBy instanceof Error) throw this.closedBy
    if (!this.closedBy && this.fault) throw this.fault
    return 'ended'
  }

  close(reason?: Error): void {
    this.closedBy ??= reason ?? 'request'
    this.closing.abort()
    for (const lane of this.lanes) lane.close()
    this.arrival.notify()
  }

  blame(reason: string, refused = false, block?: SentBlock): EndpointFault {
    const fault = (block?.sender ?? this.source).endpoint.fail(reason, refused)
    this.close(fault)
    return fault
  }

  markHealthy(): void {
    if (this.closedBy instanceof Error) return
    for (const lane of this.sources) if (!lane.hasFailed) lane.endpoint.recover()
    this.sources.clear()
  }

  private take(): SentBlock | undefined {
    const found = this.arrived.get(this.expected)
    if (!found) return undefined
    this.arrived.delete(this.expected++)
    this.arrivedBytes -= sizeOf(found.block)
    this.source = found.lane
    this.sources.add(found.lane)
    if ((this.slices[0] as Slice).last < this.expected) this.slices.shift()
    for (const lane of this.lanes) lane.wakeup.notify()
    return Object.assign(found.block, this.top)
  }

  private async helpFrom(endpoint: ShipEndpoint): Promise<void> {
    const { signal } = this
    while (!signal.aborted) {
      const rested = performance.now() + REJOIN_MS
      const connection = await this.options.join(endpoint, signal).catch(() => undefined)
      if (connection) await this.work(new Lane(endpoint, connection, this.request, this.options.stallMs))
      await sleep(Math.max(0, rested - performance.now()), signal)
    }
  }

  private async work(lane: Lane): Promise<void> {
    this.lanes.add(lane)
    try {
      for (let busyAt = performance.now(); !this.closedBy; ) {
        const range = this.takeOver(lane) ?? this.claim(lane)
        if (range) {
          for await (const block of lane.read(range)) await this.receive(lane, block, range)
          busyAt = performance.now()
        } else if (lane === this.lead || performance.now() - busyAt < REJOIN_MS) {
          await lane.wakeup.wait(LOOK_EVERY_MS)
        } else break
      }
    } catch (error) {
      this.endWithout(lane, error)
    } finally {
      this.lanes.delete(lane)
      lane.close()
    }
  }

  private claim(lane: Lane): Range | undefined {
    const first = this.unclaimed
    const room = AHEAD_BYTES / this.meanBytes
    if (first > this.last || first - this.expected >= room) return undefined
    const lanes = 1 + this.options.others.length
    // Half of the room is for slices that wait to be given. Near the end, all lanes should finish together.
    const size = Math.ceil(Math.min(lane.sliceBlocks, room / lanes / 2, (this.last - first + 1) / lanes))
    const last = Math.min(first + size - 1, lane.servesUpTo(first))
    // Another stream may have found since that the lead lacks a block. The caller then chooses anew.
    if (last < first && lane === this.lead) this.endBefore(first)
    if (last < first) return undefined
    this.slices.push({ first, last, lane })
    this.unclaimed = last + 1
    return { first, last }
  }

  /** The rest of the slice that the reader waits for, if this lane has no room for a new one and is much faster. */
  private takeOver(lane: Lane): Range | undefined {
    const [slice] = this.slices
    const first = this.expected
    const hasRoom = this.unclaimed <= this.last && this.unclaimed - first < AHEAD_BYTES / this.meanBytes
    if (!slice || hasRoom || this.hasQueued || first > this.last) return undefined
    if (!slice.lane.isOutrunBy(lane) || lane.servesUpTo(first) < slice.last) return undefined
    slice.lane = lane
    return { first, last: slice.last }
  }

  /** Resolves when there is room for the lane's next block. */
  private async receive(lane: Lane, block: SentBlock, { first, last }: Range): Promise<void> {
    const { num, nodeHead, nodeIrreversible } = block
    if (lane === this.lead) this.top = { nodeHead, nodeIrreversible }
    if (num >= this.expected && !this.arrived.has(num)) {
      this.arrived.set(num, { block, lane })
      this.arrivedBytes += sizeOf(block)
      this.meanBytes += (sizeOf(block) - this.meanBytes) / 8
      this.arrival.notify()
    }
    // Blocks can be far larger than those by which the slices were cut. The reader's slice has room of its own.
    const isFull = (): boolean => this.arrivedBytes > (first <= this.expected ? 2 : 1) * AHEAD_BYTES
    while (!this.closedBy && num < last && num >= this.expected && isFull()) await lane.wakeup.wait()
  }

  private endWithout(lane: Lane, error: unknown): void {
    const slice = this.slices.find((one) => one.lane === lane && one.last >= lane.expected)
    // The others may not hold what is still to be claimed.
    const end = slice ? Math.max(lane.expected, this.expected) : lane === this.lead ? this.unclaimed : undefined
    if (!(error instanceof EndpointFault)) this.close(error as Error)
    if (end !== undefined) this.endBefore(end, error)
  }

  private endBefore(block: number, fault?: unknown): void {
    if (block > this.last) return
    this.last = block - 1
    this.fault = fault
    this.arrival.notify()
  }
}
