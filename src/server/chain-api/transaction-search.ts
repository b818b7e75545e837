import type { BranchWatch, Info, WatchedBlock } from './branch-watch.js'

export interface Packed {
  id: string
  expiresAt: number
  /** The low 16 bits of the number of a block that comes before it. */
  reference: number
}

/** An hour, which is a node's default max_transaction_lifetime. */
const LONGEST_LIFE_BLOCKS = 7200

/** Looks for one transaction on whichever branch the node has, and looks at no block twice. */
export class TransactionSearch {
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
    this.searched.set(start.head.id, undefined)
  }

  /** Searches, once, the blocks that stood before the push. Returns whether that found it. */
  async lookBack(signal: AbortSignal): Promise<boolean> {
    if (this.hasLookedBack) return false
    const { head, irreversible } = this.start
    const depth = Math.min((head.num - this.packed.reference) & 0xffff, LONGEST_LIFE_BLOCKS)
    for await (const block of this.watch.downFrom(this.start, Math.max(head.num - depth, 1))) {
      signal.throwIfAborted()
      if (!block.transactions.has(this.packed.id)) continue
      this.searched.clear()
      this.searched.set(head.id, block)
      if (block.num <= irreversible.num) this.settled = block
      break
    }
    // Not before: a search that failed has not shown that the transaction is in no block.
    this.hasLookedBack = true
    return this.searched.get(head.id) !== undefined
  }

  async find(info: Info): Promise<WatchedBlock | undefined> {
    if (this.settled) return this.settled
    if (!this.searched.has(info.head.id)) this.searched.set(info.head.id, await this.walk(info))
    return this.searched.get(info.head.id)
  }

  private async walk(info: Info): Promise<WatchedBlock | undefined> {
    for await (const block of this.watch.downFrom(info, this.start.irreversible.num)) {
      if (block.transactions.has(this.packed.id)) return block
      if (this.searched.has(block.previous)) return this.searched.get(block.previous)
    }
    return undefined
  }
}
