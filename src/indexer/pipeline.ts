import { setImmediate } from 'node:timers/promises'
import type { BlockStream, SentBlock, ShipBlock } from '../node/ship/stream.js'
import { messageOf } from '../runtime/errors.js'
import { keepHeapRoom } from '../runtime/heap-room.js'
import { Batch } from '../store/commit/batch.js'
import { Contradiction } from '../store/commit/commit-backfill.js'
import { type BlockDecoder, MOST_ABIS, type ScannedBlock } from './block-decoder.js'
import type { Chain } from './chain.js'
import { ReadAhead } from './threads/read-ahead.js'

/** What the head syncer and a backfill do differently. */
export interface Strategy {
  /** How a block relates to those before it. Throws if it cannot be taken. */
  place(block: SentBlock): 'next' | 'fork' | 'known'
  /** Called once the block is in the batch. */
  added?(block: ShipBlock, batch: Batch): void
  /** Whether the block had better share a batch with those after it, and not with those before that do not. */
  holdsOn?(block: ShipBlock): boolean
  /** Called in order. It must not commit before `previousCommit` resolves. */
  commit(batch: Batch, previousCommit: Promise<void>): Promise<void>
  batchBytes: number
  /** How many batches may be on their way into the database at once. */
  connections: number
}

/**
 * The larger a batch, the more changes of one row fold into one write. There is one in memory for each connection, and
 * one that is being decoded.
 */
export const largeBytes = (connections: number): number => Math.max(32, Math.min(48, 150 / (connections + 1))) * 2 ** 20
/** The most that a strategy's `holdsOn` can make a batch grow to. */
const MOST_HELD_BYTES = 128 * 2 ** 20
const BATCH_BLOCKS = 5000
const BATCH_MS = 3000
/** How long a batch waits for a block that the node has and does not send. */
const LULL_MS = 50
/** Batches start at this size and shrink to it again near the end, so that no connection waits long for work. */
const SMALL_BYTES = 2 * 2 ** 20
/**
 * Blocks that have arrived need no waiting, so decoding them would keep every socket of the process from being served.
 */
const LONGEST_STRETCH_MS = 2

/**
 * Reads a stream to its end: scan, decode, commit. Batches are copied side by side and committed in order.
 * When it returns or throws, all that was decoded has been committed or has failed.
 */
export async function runPipeline(
  chain: Chain,
  stream: BlockStream,
  decoder: BlockDecoder,
  strategy: Strategy,
): Promise<void> {
  const commits = new Commits(chain, stream, strategy)
  const ahead = new ReadAhead(stream, decoder, chain.threads)
  let batch: Batch | undefined
  const flush = async (): Promise<void> => {
    const ready = batch
    batch = undefined
    if (ready && ready.ids.length > 0) await commits.push(ready)
  }
  try {
    for (let held = false, yieldedAt = 0; ; ) {
      if (ahead.hasQueued && performance.now() - yieldedAt > LONGEST_STRETCH_MS) {
        keepHeapRoom()
        await setImmediate()
        yieldedAt = performance.now()
      }
      const next = await ahead.next(batch && !held ? LULL_MS : undefined)
      if (next === 'ended') break
      if (next === 'quiet') {
        await flush()
        continue
      }
      const { block, contents } = next
      let scanned = contents ? undefined : scan(stream, decoder, block)
      const place = strategy.place(block)
      if (place === 'known') continue
      if (place === 'fork' || decoder.abiCount > MOST_ABIS) {
        await flush()
        await commits.drain()
        decoder.reset()
      }
      const holdsOn = strategy.holdsOn?.(block) ?? false
      if (block.wholeState || (holdsOn && !held)) await flush()
      batch ??= new Batch(block.num, block.previous, commits.reusable.pop())
      const bytesBefore = batch.bytes
      if (!contents || !decoder.adopt(block, contents, batch)) {
        scanned ??= scan(stream, decoder, block)
        await decoder.decode(scanned, batch)
      }
      ahead.decoded(batch.bytes - bytesBefore, scanned?.contracts)
      strategy.added?.(block, batch)
      held = holdsOn && batch.bytes < MOST_HELD_BYTES
      if (batch.snapshot || batch.moreDeltas || (!held && isReady(batch, block, stream, commits.nextBytes)))
        await flush()
    }
  } finally {
    stream.close()
    ahead.close()
    await flush()
    await commits.drain()
  }
}

function scan(stream: BlockStream, decoder: BlockDecoder, block: SentBlock): ScannedBlock {
  try {
    return decoder.scan(block.sender.protocol, block)
  } catch (error) {
    throw stream.blame(`block ${block.num} is broken: ${messageOf(error)}`, false, block)
  }
}

function isReady(batch: Batch, block: ShipBlock, stream: BlockStream, batchBytes: number): boolean {
  const newest = stream.request.irreversibleOnly ? block.nodeIrreversible.num : block.nodeHead
  if (block.num >= newest && !stream.hasQueued) return true
  const blocksLeft = Math.min(newest, stream.request.last) - block.num
  if (batch.bytes >= SMALL_BYTES && blocksLeft > 0 && blocksLeft <= 1.5 * batch.ids.length) return true
  return batch.bytes >= batchBytes || batch.ids.length >= BATCH_BLOCKS || performance.now() - batch.begunAt >= BATCH_MS
}

/** The batches on their way. Once one fails, those after it fail too, and the stream ends. */
class Commits {
  /** Large batches that are committed. */
  readonly reusable: Batch[] = []
  private pushedBytes = 0
  private readonly pending: Promise<unknown>[] = []
  private last: Promise<void> = Promise.resolve()
  private failed = false

  constructor(
    private readonly chain: Chain,
    private readonly stream: BlockStream,
    private readonly strategy: Strategy,
  ) {}

  get nextBytes(): number {
    return Math.min(this.strategy.batchBytes, SMALL_BYTES + this.pushedBytes)
  }

  async push(batch: Batch): Promise<void> {
    this.pushedBytes += batch.bytes
    if (this.pending.length >= this.strategy.connections) await this.pending.shift()
    if (this.failed) return
    this.last = this.commit(batch, this.last)
    this.pending.push(this.last.catch(() => {}))
  }

  /** Throws the first failure. */
  async drain(): Promise<void> {
    await Promise.all(this.pending.splice(0))
    await this.last
  }

  private async commit(batch: Batch, previousCommit: Promise<void>): Promise<void> {
    const { metrics, partitions } = this.chain
    const startedAt = performance.now()
    try {
      await partitions.ensure(batch)
      await this.strategy.commit(batch, previousCommit)
    } catch (error) {
      this.failed = true
      await previousCommit
      const failure = this.attribute(error)
      this.stream.close(failure)
      throw failure
    }
    if (batch.bytes >= SMALL_BYTES) this.reusable.push(batch)
    this.stream.markHealthy()
    metrics.commitSeconds.observe((performance.now() - startedAt) / 1000)
    metrics.blocks.inc(batch.ids.length)
    metrics.actions.inc(batch.counts.actions)
    metrics.deltas.inc(batch.counts.deltas)
    metrics.decodeErrors.inc(batch.counts.decodeErrors)
  }

  /** Rows that Postgres cannot take, though contract data cannot cause that, came from bytes that went bad. */
  private attribute(error: unknown): Error {
    if (error instanceof Contradiction) return this.stream.blame(error.message, true)
    const failure = error as Error & { code?: string }
    return /^2[23]/.test(String(failure.code))
      ? this.stream.blame(`its blocks cannot be stored: ${failure.message}`)
      : failure
  }
}
