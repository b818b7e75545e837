import { createHash } from 'node:crypto'
import { inflateSync } from 'node:zlib'
import { NotForwarded, type RpcForwarder } from '../../node/rpc/forwarder.js'
import { Refusal } from '../../runtime/refusal.js'
import { sleep } from '../../runtime/waiting.js'
import { BranchWatch, type Info, POLL_MS, type WatchedBlock } from './branch-watch.js'
import { type Packed, TransactionSearch } from './transaction-search.js'

export const GUARANTEES = ['in-block', 'irreversible'] as const

export interface Push {
  method: string
  body: Buffer
  guarantee: (typeof GUARANTEES)[number]
}

interface Answer {
  status: number
  body: Buffer
}

/** A push that was sent, and waits for its block. */
interface Pending extends Push {
  packed: Packed
  search: TransactionSearch
  /** The best that any node has said to it. */
  answer: Answer | NotForwarded
  sentAt: number
  /** Where it was last seen. */
  block?: WatchedBlock
}

interface Trace {
  action_traces?: Trace[]
  inline_traces?: Trace[]
}

export const PUSH_AGAIN = 'Do not sign it anew: push the same bytes again, or look up its id'
const RESEND_MS = 1500
/** How long a push waits for a chain that makes no block, or cannot be read; and for one that makes no block final. */
const TIMEOUTS = { headMs: 20_000, finalityMs: 60_000 }
const MOST_UNPACKED_BYTES = 2 ** 22

const timeOf = (text: string): number => Date.parse(`${text}Z`)

/** Pushes transactions, and answers for each once it is in a block, or in a final one. */
export class GuaranteedPusher {
  private readonly watch: BranchWatch

  constructor(
    private readonly forwarder: RpcForwarder,
    private readonly timeouts = TIMEOUTS,
  ) {
    this.watch = new BranchWatch(forwarder)
  }

  async push(push: Push, signal: AbortSignal): Promise<Answer> {
    const packed = readPacked(push.body)
    // The head must be no older than the block that the transaction refers to.
    const start = await this.watch.freshInfo().catch((error) => {
      const { status, message } = passing(error)
      throw new NotForwarded(status, `${message}, so the push was not sent`)
    })
    const search = new TransactionSearch(this.watch, packed, start)
    const first = await this.send(push, signal)
    if (first instanceof NotForwarded) {
      if (!first.mayHaveArrived) throw first
    } else if (outcomeOf(first) === 'failed') {
      return first
    } else if (outcomeOf(first) === 'duplicate') {
      // A client that tries again after a time-out may have had its transaction in a block for long. If the node
      // cannot show those blocks, its own answer is still true.
      if ((await search.lookBack(signal).catch(passing)) instanceof NotForwarded) return first
    }
    return this.follow({ ...push, packed, search, answer: first, sentAt: Date.now() }, start, signal)
  }

  /** The transaction is out. So the only true answers are its block, its expiry, and that its fate is not known. */
  private async follow(pending: Pending, start: Info, signal: AbortSignal): Promise<Answer> {
    const { headMs, finalityMs } = this.timeouts
    const [head, final] = [new Rise(start.head.num), new Rise(start.irreversible.num)]
    for (; ; await sleep(POLL_MS, signal)) {
      signal.throwIfAborted()
      let failure: NotForwarded | undefined
      try {
        const info = await this.watch.info()
        const answer = await this.look(pending, info, signal)
        if (answer) return answer
        head.note(info.head.num)
        final.note(info.irreversible.num)
      } catch (error) {
        failure = passing(error)
      }
      if (head.stillMs >= headMs)
        throw unknownFate(pending, failure?.message ?? `the RPC node has had no block since ${head.highest}`)
      if (pending.guarantee === 'irreversible' && final.stillMs >= finalityMs)
        throw unknownFate(pending, `no block has become final since ${final.highest}`)
    }
  }

  /** The answer, if there is one by now. Whenever the chain lacks the transaction, the same bytes are sent again. */
  private async look(pending: Pending, info: Info, signal: AbortSignal): Promise<Answer | undefined> {
    const { guarantee, packed, search } = pending
    const block = await search.find(info)
    pending.block = block
    if (block) {
      const isSafe = guarantee === 'in-block' || block.num <= info.irreversible.num
      return isSafe ? inBlock(pending.answer, packed.id, block) : undefined
    }
    if (timeOf(info.headTime) > packed.expiresAt) {
      // Until a final block is past the expiry too, a fork may bring a branch that has it.
      if (guarantee === 'irreversible' && (await this.finalTime(info)) <= packed.expiresAt) return undefined
      // A node that lagged may have accepted it although it was in a block already.
      if (await search.lookBack(signal)) return undefined
      throw new Refusal('expired_tx_exception', `the transaction ${packed.id} expired, and is in no block`)
    }
    if (Date.now() - pending.sentAt >= RESEND_MS) await this.sendAgain(pending, signal)
    return undefined
  }

  private async sendAgain(pending: Pending, signal: AbortSignal): Promise<void> {
    const again = await this.send(pending, signal)
    pending.sentAt = Date.now()
    const isTaken = !(again instanceof NotForwarded) && outcomeOf(again) !== 'failed'
    if (!(pending.answer instanceof NotForwarded)) {
      if (isTaken && outcomeOf(again) === 'accepted') pending.answer = again
    } else if (isTaken) {
      pending.answer = again
    } else {
      // No node is known to have taken it, and a third try would fare no better.
      throw unknownFate(pending, pending.answer.message)
    }
  }

  private send({ method, body }: Push, signal: AbortSignal): Promise<Answer | NotForwarded> {
    return this.forwarder.push(method, body, signal).catch(passing)
  }

  private async finalTime(info: Info): Promise<number> {
    return timeOf((await this.watch.block(info.irreversible.id)).timestamp)
  }
}

/** A block number, and how long ago it last rose. */
class Rise {
  private roseAt = Date.now()

  constructor(public highest: number) {}

  get stillMs(): number {
    return Date.now() - this.roseAt
  }

  note(num: number): void {
    if (num > this.highest) Object.assign(this, { highest: num, roseAt: Date.now() })
  }
}

/** For `catch`: a failure of the endpoints becomes a value. */
function passing(error: unknown): NotForwarded {
  if (error instanceof NotForwarded) return error
  throw error
}

function unknownFate({ packed, block }: Pending, reason: string): Refusal {
  const standing = block ? `is in block ${block.num}, which is not final` : 'may or may not be in a block'
  return new Refusal('outcome-unknown', `the transaction ${packed.id} ${standing}: ${reason}. ${PUSH_AGAIN}`)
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
function outcomeOf({ body }: Answer): 'accepted' | 'duplicate' | 'failed' {
  const answer = JSON.parse(body.toString())
  const failure = answer?.error || answer?.processed?.except
  if (!failure) return 'accepted'
  return failure.name === 'tx_duplicate' ? 'duplicate' : 'failed'
}

/** The node's own answer is of a block that it only meant to make. */
function inBlock(answer: Pending['answer'], transaction_id: string, { id, num, timestamp }: WatchedBlock): Answer {
  const placed = (trace: Trace): Trace => ({
    ...trace,
    ...{ block_num: num, block_time: timestamp, producer_block_id: id },
    action_traces: trace.action_traces?.map(placed),
    inline_traces: trace.inline_traces?.map(placed),
  })
  const hasTrace = !(answer instanceof NotForwarded) && outcomeOf(answer) === 'accepted'
  const pushed = hasTrace ? JSON.parse(answer.body.toString()) : {}
  const processed = placed({ id: transaction_id, action_traces: [], ...pushed?.processed })
  return {
    status: 202,
    body: Buffer.from(JSON.stringify({ ...pushed, transaction_id, block_id: id, block_num: num, processed })),
  }
}
