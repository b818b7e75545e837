import { type AnswerReader, fieldsOf } from '../../node/rpc/answers.js'
import { type ChainInfo, parseInfo } from '../../node/rpc/chain-api.js'
import type { RpcForwarder } from '../../node/rpc/forwarder.js'

export interface Info extends ChainInfo {
  headTime: string
}

export interface WatchedBlock {
  id: string
  num: number
  previous: string
  timestamp: string
  /** Those that it executed, or took in to execute later. */
  transactions: Set<string>
}

export const POLL_MS = 200
const KEPT_BLOCKS = 1000

/** The node's chain as all waiting pushes see it, so that a thousand of them cost the node little more than one. */
export class BranchWatch {
  private latest: { info: Promise<Info>; askedAt: number } | undefined
  private readonly blocks = new Map<string, Promise<WatchedBlock>>()

  constructor(private readonly forwarder: RpcForwarder) {}

  /** At most POLL_MS old. */
  info(): Promise<Info> {
    if (!this.latest || performance.now() - this.latest.askedAt >= POLL_MS)
      this.latest = { info: this.freshInfo(), askedAt: performance.now() }
    return this.latest.info
  }

  freshInfo(): Promise<Info> {
    return this.forwarder.fromAny('get_info', {}, (info) => ({
      ...parseInfo(info),
      headTime: info.time('head_block_time'),
    }))
  }

  block(id: string): Promise<WatchedBlock> {
    const known = this.blocks.get(id)
    if (known) return known
    const block = this.forwarder.fromAny('get_block', { block_num_or_id: id }, (answer) => parseBlock(answer, id))
    block.catch(() => this.blocks.delete(id))
    this.blocks.set(id, block)
    if (this.blocks.size > KEPT_BLOCKS) this.blocks.delete(this.blocks.keys().next().value as string)
    return block
  }

  /** The blocks from the head down to the one above `floor`. */
  async *downFrom({ head }: Info, floor: number): AsyncGenerator<WatchedBlock> {
    for (let { id, num } = head; num > floor; num--) {
      const block = await this.block(id)
      yield block
      id = block.previous
    }
  }
}

function parseBlock(block: AnswerReader, id: string): WatchedBlock {
  block.expectIfPresent('id', id)
  const transactions = new Set<string>()
  for (const receipt of block.list('transactions')) {
    if (!['executed', 'delayed'].includes(receipt.text('status', /./))) continue
    // A deferred transaction is given by its id alone.
    const { trx } = receipt.fields
    const trxId = typeof trx === 'string' ? trx : fieldsOf(trx).id
    if (typeof trxId !== 'string') throw receipt.malformed('trx')
    transactions.add(trxId.toLowerCase())
  }
  const [num, previous, timestamp] = [block.blockNum('block_num'), block.id('previous'), block.time('timestamp')]
  return { id, num, previous, timestamp, transactions }
}
