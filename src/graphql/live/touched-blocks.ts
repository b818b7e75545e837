import { Ranges } from '../../runtime/ranges.js'
import type { Change } from '../../store/changes/changes.js'
import type { ChainBlocks } from '../../store/changes/positions.js'

/** What a subscription reads, which decides what a commit's announcement means to it. */
export interface Interest {
  /** It reads table_rows, whose changes are known by their deltas. */
  isState: boolean
  /** It reads `irreversible`, which changes in blocks that were stored before. */
  readsFinality: boolean
}

/** More than this are not worth remembering, for a subscriber that has stopped reading. */
const MOST_PARTS = 64

/** The blocks in which commits may have changed a subscription's rows, since it last looked. */
export class TouchedBlocks {
  /** Set if the changes may lie anywhere. */
  isEverywhere = false
  /** For each chain, the highest block that has been announced as irreversible. */
  readonly irreversible = new Map<string, number>()
  private readonly byChain = new Map<string, Ranges>()

  get parts(): ChainBlocks[] {
    return [...this.byChain].flatMap(([chain, { parts }]) => parts.map((part) => ({ chain, ...part })))
  }

  hear(change: Change | 'everything', { isState, readsFinality }: Interest): void {
    const { chain, where } = change === 'everything' ? ({} as Change) : change
    if (chain === undefined || !where || (isState && where.undoes)) this.isEverywhere = true
    if (this.isEverywhere || chain === undefined || !where) return
    this.add({ ...where.written, chain })
    if (!where.finalized) return
    this.irreversible.set(chain, where.finalized.last)
    if (readsFinality) this.add({ ...where.finalized, chain })
  }

  add({ chain, first, last }: ChainBlocks): void {
    const blocks = Ranges.of([...(this.byChain.get(chain)?.parts ?? []), { first, last }])
    if (blocks.parts.length > MOST_PARTS) this.isEverywhere = true
    else this.byChain.set(chain, blocks)
  }
}

export const overlap = (some: ChainBlocks, others: ChainBlocks): boolean =>
  some.chain === others.chain && some.first <= others.last && others.first <= some.last
