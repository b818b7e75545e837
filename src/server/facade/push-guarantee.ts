import { createHash } from 'node:crypto'
import { inflateSync } from 'node:zlib'
import { NodeError, type RpcCall, type RpcClient, RpcUnavailable } from '../../node/rpc-client.js'
import { Refusal } from '../../runtime/refusal.js'
import { sleep } from '../../runtime/waiting.js'

interface Answer {
  status: number
  body: Buffer
}

interface Info {
  head_block_num: number
  head_block_id: string
  head_block_time: string
  last_irreversible_block_num: number
}

interface Block {
  id: string
  block_num: number
  previous: string
  timestamp: string
  transactions: { status: string; trx: string | { id: string } }[]
}

type Seen = Omit<Block, 'transactions'> & { holdsIt: boolean }

const POLL_MS = 200
const RESEND_MS = 1500

/** Pushes a transaction, and answers once it is in a block, or in a final one. Whenever the chain lacks it, the same bytes are sent again. */
export async function pushWithGuarantee(
  rpc: RpcClient,
  path: string,
  body: Buffer,
  untilFinal: boolean,
  signal: AbortSignal,
): Promise<Answer> {
  const { id, expiresAt } = readPacked(body)
  const start = await rpc.call<Info>('get_info', {}, signal)
  let answer = await rpc.forward(path, body, signal)
  if (answer.status >= 300 && !isDuplicate(answer)) return answer
  // After a failover, the first endpoint may have taken it all the same.
  const branch = new WatchedBranch(id, start.last_irreversible_block_num)
  for (let sentAt = Date.now(); ; await sleep(POLL_MS, signal)) {
    signal.throwIfAborted()
    try {
      const { info, block } = await rpc.pinned((call) => branch.find(call), signal)
      if (block && (!untilFinal || block.block_num <= info.last_irreversible_block_num))
        return inBlock(answer, id, block)
      if (block) continue
      if (Date.parse(`${info.head_block_time}Z`) > expiresAt)
        throw new Refusal('expired_tx_exception', `the transaction ${id} expired, and was not seen in a block`)
      if (Date.now() - sentAt < RESEND_MS) continue
      sentAt = Date.now()
      const again = await rpc.forward(path, body, signal)
      if (again.status < 300) answer = again
    } catch (error) {
      // The transaction is out, so the only true answers are its block and its expiry.
      if (!(error instanceof RpcUnavailable || error instanceof NodeError)) throw error
    }
  }
}

/** The blocks above a final one, as the node has them now. */
class WatchedBranch {
  private readonly seen = new Map<string, Seen>()

  constructor(
    private readonly transaction: string,
    private readonly floor: number,
  ) {}

  async find(call: RpcCall): Promise<{ info: Info; block: Seen | undefined }> {
    const info = await call<Info>('get_info', {})
    for (let [id, num] = [info.head_block_id, info.head_block_num]; num > this.floor; num--) {
      const block = this.seen.get(id) ?? (await this.read(call, id))
      if (block.holdsIt) return { info, block }
      id = block.previous
    }
    return { info, block: undefined }
  }

  private async read(call: RpcCall, id: string): Promise<Seen> {
    const { transactions, block_num, previous, timestamp } = await call<Block>('get_block', { block_num_or_id: id })
    const holdsIt = transactions.some(
      ({ status, trx }) => status === 'executed' && (typeof trx === 'string' ? trx : trx.id) === this.transaction,
    )
    const block = { id, block_num, previous, timestamp, holdsIt }
    this.seen.set(id, block)
    return block
  }
}

function readPacked(body: Buffer): { id: string; expiresAt: number } {
  try {
    const sent = JSON.parse(body.toString())
    const { packed_trx, compression } = sent.transaction?.packed_trx ? sent.transaction : sent
    const packed = Buffer.from(packed_trx, 'hex')
    const bytes = [1, true, 'zlib'].includes(compression) ? inflateSync(packed, { maxOutputLength: 2 ** 22 }) : packed
    return { id: createHash('sha256').update(bytes).digest('hex'), expiresAt: bytes.readUInt32LE() * 1000 }
  } catch {
    throw new Refusal('invalid_http_request', 'a push with a guarantee needs a transaction in packed_trx')
  }
}

const isDuplicate = ({ body }: Answer): boolean => JSON.parse(body.toString()).error?.name === 'tx_duplicate'

/** The node's own answer is of a block that it only meant to make. */
function inBlock({ status, body }: Answer, transaction_id: string, { id, block_num, timestamp }: Seen): Answer {
  const pushed = status < 300 ? JSON.parse(body.toString()) : {}
  const processed = { id: transaction_id, ...pushed.processed, block_num, block_time: timestamp, producer_block_id: id }
  return {
    status: 202,
    body: Buffer.from(JSON.stringify({ ...pushed, transaction_id, block_id: id, block_num, processed })),
  }
}
