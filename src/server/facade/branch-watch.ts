import type { RpcClient } from '../../node/rpc-client.js'

export interface Info {
  head_block_num: number
  head_block_id: string
  head_block_time: string
  last_irreversible_block_num: number
  last_irreversible_block_id: string
}

export interface WatchedBlock {
  id: string
  num: number
  previous: string
  timestamp: string
  /** Those that it executed, or took in to execute later. */
  transactions: Set<string>
}

interface BlockAnswer {
  block_num: number
  previous: string
  timestamp: string
  transactions: { status: string; trx: string | { id: string } }[]
}

export const POLL_MS = 200
const KEPT_BLOCKS = 1000

/** The node's chain as all waiting pushes see it, so that a thousand of them cost the node little more than one. */
export class BranchWatch {
  private latest: { info: Promise<Info>; askedAt: number } | undefined
  private readonly blocks = new Map<string, Promise<WatchedBlock>>()

  constructor(private readonly rpc: RpcClient) {}

  /** At most POLL_MS old. */
  info(): Promise<Info> {
    if (!this.latest || performance.now() - this.latest.askedAt >= POLL_MS)
      this.latest = { info: this.rpc.call('get_info', {}), askedAt: performance.now() }
    return this.latest.info
  }

  block(id: string): Promise<WatchedBlock> {
    const known = this.blocks.get(id)
    if (known) return known
    const block = this.read(id)
    block.catch(() => this.blocks.delete(id))
    this.blocks.set(id, block)
    if (this.blocks.size > KEPT_BLOCKS) this.blocks.delete(this.blocks.keys().next().value as string)
    return block
  }

  /** The blocks from the head down to the one above `floor`. */
  async *downFrom({ head_block_id, head_block_num }: Info, floor: number): AsyncGenerator<WatchedBlock> {
    for (let [id, num] = [head_block_id, head_block_num]; num > floor; num--) {
      const block = await this.block(id)
      yield block
      id = block.previous
    }
  }

  private async read(id: string): Promise<WatchedBlock> {
    const answer = await this.rpc.call<BlockAnswer>('get_block', { block_num_or_id: id })
    const taken = answer.transactions.filter(({ status }) => status === 'executed' || status === 'delayed')
    const transactions = new Set(taken.map(({ trx }) => (typeof trx === 'string' ? trx : trx.id)))
    return { id, num: answer.block_num, previous: answer.previous, timestamp: answer.timestamp, transactions }
  }
}
