import { createHash } from 'node:crypto'
import { inflateSync } from 'node:zlib'
import { NodeError, type RpcClient, RpcUnavailable } from '../../node/rpc-client.js'
import { Refusal } from '../../runtime/refusal.js'
import { sleep } from '../../runtime/waiting.js'
import { BranchWatch, type Info, POLL_MS, type WatchedBlock } from './branch-watch.js'

export const GUARANTEES = ['in-block', 'irreversible'] as const

export interface Push {
  path: string
  body: Buffer
  guarantee: (typeof GUARANTEES)[number]
}

interface Answer {
  status: number
  body: Buffer
}

interface Packed {
  id: string
  expiresAt: number
  /** The low 16 bits of the number of a block that comes before it. */
  reference: number
}

interface Trace {
  action_traces?: Trace[]
  inline_traces?: Trace[]
}

const RESEND_MS = 1500
/** An hour, which is a node's default max_transaction_lifetime. */
const LONGEST_LIFE_BLOCKS = 7200
const MOST_UNPACKED_BYTES = 2 ** 22

const timeOf = (text: string): number => Date.parse(`${text}Z`)
const isPassing = (error: unknown): boolean => error instanceof RpcUnavailable || error instanceof NodeError

/** Pushes transactions, and answers for each once it is in a block, or in a final one. */
export class GuaranteedPusher {
  private readonly watch: BranchWatch

  constructor(private readonly rpc: RpcClient) {
    this.watch = new BranchWatch(rpc)
  }

  /** Whenever the chain lacks the transaction, the same bytes are sent again. */
  async push({ path, body, guarantee }: Push, signal: AbortSignal): Promise<Answer> {
    const packed = readPacked(body)
    // The head must be no older than the block that the transaction refers to.
    const start = await this.rpc.call<Info>('get_info', {}, signal)
    let answer = await this.rpc.forward(path, body, signal)
    if (outcomeOf(answer) === 'failed') return answer
    const search = new Search(this.watch, packed, start)
    if (outcomeOf(answer) === 'duplicate') {
      // A client that tries again after a time-out may have had its transaction in a block for long. If the node
      // cannot show those blocks, its own answer is still true.
      const searched = await search.lookBack(signal).then(
        () => true,
        (error) => (isPassing(error) ? false : Promise.reject(error)),
      )
      if (!searched) return answer
    }
    for (let sentAt = Date.now(); ; await sleep(POLL_MS, signal)) {
      signal.throwIfAborted()
      try {
        const info = await this.watch.info()
        const block = await search.find(info)
        if (block && (guarantee === 'in-block' || block.num <= info.last_irreversible_block_num))
          return inBlock(answer, packed.id, block)
        if (block) continue
        if (timeOf(info.head_block_time) > packed.expiresAt) {
          // Until a final block is past the expiry too, a fork may bring a branch that has it.
          if (guarantee === 'irreversible' && (await this.finalTime(info)) <= packed.expiresAt) continue
          // A node that lagged may have accepted it although it was in a block already.
          if (await search.lookBack(signal)) continue
          throw new Refusal('expired_tx_exception', `the transaction ${packed.id} expired, and is in no block`)
        }
        if (Date.now() - sentAt < RESEND_MS) continue
        sentAt = Date.now()
        const again = await this.rpc.forward(path, body, signal)
        if (outcomeOf(again) === 'accepted') answer = again
      } catch (error) {
        // The transaction is out, so the only true answers are its block and its expiry.
        if (!isPassing(error)) throw error
      }
    }
  }

  private async finalTime(info: Info): Promise<number> {
    return timeOf((await this.watch.block(info.last_irreversible_block_id)).timestamp)
  }
}

/** Looks for one transaction on whichever branch the node has, and looks at no block twice. */
class Search {
  /** For each head that was searched, the block at or under it that has the transaction. */
  private readonly searched = new Map<string, WatchedBlock | undefined>()
  /** Where it was found, if that is a block that was final from the start. */
  private settled: WatchedBlock | undefined
  private hasLookedBack = false

  constructor(
    private readonly watch: BranchWatch,
    private readonly packed: Packed,
    private readonly start: Info,
  ) {
    // A node takes no transaction that its chain has already.
    this.searched.set(start.head_block_id, undefined)
  }

  /** Searches, once, the blocks that stood before the push. Returns whether that found it. */
  async lookBack(signal: AbortSignal): Promise<boolean> {
    if (this.hasLookedBack) return false
    this.hasLookedBack = true
    const { head_block_id, head_block_num, last_irreversible_block_num } = this.start
    const depth = Math.min((head_block_num - this.packed.reference) & 0xffff, LONGEST_LIFE_BLOCKS)
    for await (const block of this.watch.downFrom(this.start, Math.max(head_block_num - depth, 1))) {
      signal.throwIfAborted()
      if (!block.transactions.has(this.packed.id)) continue
      this.searched.clear()
      this.searched.set(head_block_id, block)
      if (block.num <= last_irreversible_block_num) this.settled = block
      return true
    }
    return false
  }

  async find(info: Info): Promise<WatchedBlock | undefined> {
    if (this.settled) return this.settled
    if (!this.searched.has(info.head_block_id)) this.searched.set(info.head_block_id, await this.walk(info))
    return this.searched.get(info.head_block_id)
  }

  private async walk(info: Info): Promise<WatchedBlock | undefined> {
    for await (const block of this.watch.downFrom(info, this.start.last_irreversible_block_num)) {
      if (block.transactions.has(this.packed.id)) return block
      if (this.searched.has(block.previous)) return this.searched.get(block.previous)
    }
    return undefined
  }
}

function readPacked(body: Buffer): Packed {
  try {
    const sent = JSON.parse(body.toString())
    const { packed_trx, compression } = sent.transaction?.packed_trx ? sent.transaction : sent
    const packed = Buffer.from(packed_trx, 'hex')
    const isDeflated = [1, '1', true, 'zlib'].includes(compression)
    const bytes = isDeflated ? inflateSync(packed, { maxOutputLength: MOST_UNPACKED_BYTES }) : packed
    const id = createHash('sha256').update(bytes).digest('hex')
    return { id, expiresAt: bytes.readUInt32LE(0) * 1000, reference: bytes.readUInt16LE(4) }
  } catch {
    throw new Refusal('invalid_http_request', 'a push with a guarantee needs a transaction in packed_trx')
  }
}

/** By default, send_transaction2 reports a failure as a success whose trace has an exception. */
function outcomeOf({ status, body }: Answer): 'accepted' | 'duplicate' | 'failed' {
  const answer = JSON.parse(body.toString())
  const failure = status < 300 ? answer?.processed?.except : answer.error
  if (!failure) return 'accepted'
  return failure.name === 'tx_duplicate' ? 'duplicate' : 'failed'
}

/** The node's own answer is of a block that it only meant to make. */
function inBlock(answer: Answer, transaction_id: string, { id, num, timestamp }: WatchedBlock): Answer {
  const placed = (trace: Trace): Trace => ({
    ...trace,
    ...{ block_num: num, block_time: timestamp, producer_block_id: id },
    action_traces: trace.action_traces?.map(placed),
    inline_traces: trace.inline_traces?.map(placed),
  })
  const pushed = outcomeOf(answer) === 'accepted' ? JSON.parse(answer.body.toString()) : {}
  const processed = placed({ id: transaction_id, action_traces: [], ...pushed.processed })
  return {
    status: 202,
    body: Buffer.from(JSON.stringify({ ...pushed, transaction_id, block_id: id, block_num: num, processed })),
  }
}
