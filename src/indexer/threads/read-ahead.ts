/**
 * Lets other threads decode the blocks that have arrived and wait for their turn.
 *
 * A block's rows depend on the ABIs that the blocks before it leave, and a thread cannot know those. So it uses the
 * ABIs that it was last taught, and says which it used. When the block's turn comes, the main decoder takes the rows
 * only if those are the ABIs in force. Otherwise it decodes the block itself, and the threads are taught anew. So the
 * rows are always those that one thread would have made.
 *
 * Handing a block over costs two copies. That pays only while blocks yield many rows, and far from the head.
 */
import type { BlockStream, SentBlock } from '../../node/ship/stream.js'
import { type AbiMark, sameMark } from '../../store/history/abi-versions.js'
import { type BlockDecoder, isHuge, MOST_ABIS } from '../block-decoder.js'
import type { Answer } from './messages.js'
import type { ThreadPool } from './pool.js'

interface Waiting {
  block: SentBlock
  /** Set if a thread has it. */
  answer?: Promise<Answer>
}

const BLOCKS_A_THREAD = 8
const FEWEST_ROW_BYTES = 16 * 2 ** 10
const FEWEST_BLOCKS_LEFT = 32

export class ReadAhead {
  private readonly waiting: Waiting[] = []
  /** How the stream ended or failed, which is told after the blocks that wait. */
  private end: Promise<'ended'> | undefined
  private session: number | undefined
  private readonly taught = new Map<string, AbiMark>()
  private meanRowBytes = 0

  constructor(
    private readonly stream: BlockStream,
    private readonly decoder: BlockDecoder,
    private readonly pool: ThreadPool,
  ) {}

  get hasQueued(): boolean {
    return this.waiting.length > 0 || this.stream.hasQueued
  }

  /** As the stream's, with the block's rows if a thread has made them. */
  async next(patienceMs?: number): Promise<{ block: SentBlock; contents?: Answer } | 'quiet' | 'ended'> {
    if (this.pool.size > 0) await this.fill()
    const first = this.waiting.shift()
    if (first) return { block: first.block, contents: await first.answer }
    const block = await (this.end ?? this.stream.next(patienceMs))
    return typeof block === 'string' ? block : { block }
  }

  /** Tells how many bytes of rows a block gave, and which contracts the main thread had to decode itself. */
  decoded(rowBytes: number, contracts: Iterable<string> = []): void {
    this.meanRowBytes += (rowBytes - this.meanRowBytes) / 8
    if (this.session === undefined) return
    const abis = [...contracts].flatMap((contract) => {
      const [abi, known] = [this.decoder.abiInForce(contract), this.taught.get(contract)]
      if (!abi || (known && sameMark(known, abi))) return []
      this.taught.set(contract, { hash: abi.hash, disproved: abi.disproved })
      return { contract, raw: new Uint8Array(abi.raw), disproved: abi.disproved }
    })
    if (abis.length > 0) this.pool.teach(this.session, abis)
    if (this.taught.size > MOST_ABIS) this.close()
  }

  /** Lets go of the threads, and of what they were taught. */
  close(): void {
    if (this.session !== undefined) this.pool.close(this.session)
    this.session = undefined
    this.taught.clear()
  }

  private async fill(): Promise<void> {
    const { stream, waiting, pool } = this
    const hasRoom = (): boolean => waiting.length < BLOCKS_A_THREAD * pool.size && !waiting.some(isForMainThread)
    while (!this.end && stream.hasQueued && this.meanRowBytes >= FEWEST_ROW_BYTES && hasRoom()) {
      const next = stream.next(0)
      const block = await next.catch(() => 'ended' as const)
      if (block === 'quiet') break
      if (block === 'ended') this.end = next as Promise<'ended'>
      else waiting.push({ block, answer: this.handOver(block) })
    }
  }

  private handOver(block: SentBlock): Promise<Answer> | undefined {
    const { sender, traces, deltas, ...rest } = block
    const blocksLeft = Math.min(block.nodeHead, this.stream.request.last) - block.num
    if (block.wholeState || isHuge(block) || blocksLeft < FEWEST_BLOCKS_LEFT) return undefined
    this.session ??= this.pool.open(this.decoder.options)
    // The parts lie in a buffer with other blocks, all of which a message would copy.
    const copies = { traces: traces && new Uint8Array(traces), deltas: deltas && new Uint8Array(deltas) }
    return this.pool.decode(this.session, { ...rest, ...copies, protocol: sender.protocol.abiText })
  }
}

/** Such a block may be of any size, so none is read beyond it. */
const isForMainThread = ({ answer }: Waiting): boolean => answer === undefined
