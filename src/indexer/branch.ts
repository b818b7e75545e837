import type { Position } from '../antelope/ship/protocol.js'
import type { ShipBlock } from '../node/ship/stream.js'
import type { Ranges } from '../runtime/ranges.js'
import type { Tip } from '../store/commit/commit.js'

export type Placement = 'next' | 'fork' | 'known' | 'unlinked' | 'contradicts final'

/** The top of our chain: the irreversible block and all above it, committed or about to be. */
export class Branch {
  private readonly ids: Map<number, string>

  /** Blocks outside `wanted` are passed over, even if a fork sends them. */
  constructor(
    public tip: Tip,
    public irreversible: number,
    blocks: Position[],
    private readonly wanted: Ranges,
  ) {
    this.ids = new Map(blocks.map(({ num, id }) => [num, id]))
    if (tip.id) this.ids.set(tip.num, tip.id)
  }

  get reversible(): Position[] {
    return [...this.ids].filter(([num]) => num > this.irreversible).map(([num, id]) => ({ num, id }))
  }

  /** The lowest reversible block whose id is lost, as after a delete by hand. A fork could hide there. */
  get firstUnknown(): number | undefined {
    for (const { first, last } of this.wanted.within(this.irreversible + 1, this.tip.num).parts) {
      for (let num = first; num <= last; num++) if (!this.ids.has(num)) return num
    }
    return undefined
  }

  place({ num, id, previous }: Pick<ShipBlock, 'num' | 'id' | 'previous'>): Placement {
    const ours = this.ids.get(num)
    // A node that lags sends again what we have, since it does not know our ids.
    if (ours !== undefined && ours === id) return 'known'
    if (num <= this.irreversible) return ours === undefined ? 'known' : 'contradicts final'
    if (ours === undefined && !this.wanted.has(num)) return 'known'
    const parent = this.ids.get(num - 1)
    if (parent && previous && parent !== previous)
      return num - 1 <= this.irreversible ? 'contradicts final' : 'unlinked'
    return num <= this.tip.num ? 'fork' : 'next'
  }

  /** Makes the block the tip. */
  add({ num, id, nodeIrreversible }: Pick<ShipBlock, 'num' | 'id' | 'nodeIrreversible'>): void {
    for (let dropped = num; dropped <= this.tip.num; dropped++) this.ids.delete(dropped)
    if (id) this.ids.set(num, id)
    this.tip = { num, id }
    // The node's irreversible block may lie above this one, which is then final, and nothing more is known of ours.
    const final = Math.min(nodeIrreversible.num, num)
    if (
      final <= this.irreversible ||
      (this.ids.get(nodeIrreversible.num) ?? nodeIrreversible.id) !== nodeIrreversible.id
    )
      return
    this.irreversible = final
    for (const old of this.ids.keys()) if (old < final) this.ids.delete(old)
  }
}
