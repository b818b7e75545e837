import type { Query } from '../postgres/read-pool.js'
import { type Range, Ranges } from '../runtime/ranges.js'
import { Refusal } from '../runtime/refusal.js'
import { type Bounds, readBlockIds, readBounds } from '../store/feed/bounds.js'
import type { FeedPosition } from '../store/feed/cursor.js'
import { findNextGap, listLastingGaps } from '../store/feed/gaps.js'
import { findForkPoint } from '../store/forks/fork-log.js'

/** What a reader cannot do without. */
export interface FeedNeeds {
  /** The only contracts that can match, so that the gaps of others do not matter. */
  contracts?: string[] | undefined
  /** Set if it has no use for deltas, so that it can read blocks where those are omitted. */
  ignoresDeltas?: boolean
}

const MOST_RANGES_TOLD = 5

/** What one snapshot of the database says of a chain's history. */
export class FeedHistory {
  private constructor(
    private readonly query: Query,
    private readonly chain: string,
    readonly bounds: Bounds,
  ) {}

  /** Undefined until the chain has its first block. */
  static async read(query: Query, chain: string): Promise<FeedHistory | undefined> {
    const bounds = await readBounds(query, chain)
    return bounds && new FeedHistory(query, chain, bounds)
  }

  /** A block that has no row, such as a restored node's first, has no id. */
  async positionsOf(nums: number[]): Promise<FeedPosition[]> {
    const { tip, tip_id } = this.bounds
    const ids = new Map([[tip, tip_id]])
    const lower = nums.filter((num) => num < tip)
    const rows = lower.length === 0 ? [] : await readBlockIds(this.query, this.chain, lower)
    for (const { block_num, block_id } of rows) ids.set(block_num, block_id)
    return nums.map((num) => ({ num, id: ids.get(num) ?? null }))
  }

  async positionOf(num: number): Promise<FeedPosition> {
    return (await this.positionsOf([num]))[0] as FeedPosition
  }

  /** The position itself if its block still stands, or else the highest one under it that does. */
  async onStoredBranch(position: FeedPosition): Promise<FeedPosition> {
    for (let at = position; ; ) {
      const stored = at.id && (await this.positionOf(at.num)).id
      if (stored === at.id) return at
      const fork = await findForkPoint(this.query, this.chain, at.num, at.id)
      if (!fork && stored)
        throw new Refusal('invalid-cursor', `the cursor's block ${at.num} was never in this database`)
      if (!fork) return at
      at = fork
    }
  }

  /**
   * The last block of the unbroken history from `first` on. It is under `first` at a gap that is being filled; any
   * other gap is an error.
   */
  async readableFrom(first: number, needs: FeedNeeds): Promise<number> {
    const { retained_floor, lowest, tip } = this.bounds
    if (first < retained_floor) throw await this.incomplete(`block ${first} has been pruned`, needs)
    if (first < lowest) throw await this.incomplete(`block ${first} is not stored`, needs)
    const gap = await findNextGap(this.query, this.chain, first, needs.contracts)
    if (gap && gap.first_block <= first && gap.reason !== 'missing') {
      const whose = gap.contract ? ` for ${gap.contract}` : ''
      throw await this.incomplete(`blocks ${gap.first_block} to ${gap.last_block} are ${gap.reason}${whose}`, needs)
    }
    const [omitted] = this.omitted(needs).within(first).parts
    if (omitted?.first === first)
      throw await this.incomplete(
        `the deltas of blocks ${first} to ${omitted.last} are omitted (OMIT=old-deltas)`,
        needs,
      )
    return Math.min(gap?.first_block ?? tip + 1, omitted?.first ?? tip + 1) - 1
  }

  /** Refuses a range that cannot be read to its end now, also if what it lacks is being filled. */
  async requireWhole({ first, last }: Range, needs: FeedNeeds): Promise<void> {
    const lacking = (await this.readableFrom(first, needs)) + 1
    if (lacking > last) return
    await this.readableFrom(lacking, needs)
    throw new Refusal('history-incomplete', `block ${lacking} is not stored yet, and is being fetched: try again later`)
  }

  private omitted({ ignoresDeltas }: FeedNeeds): Ranges {
    return ignoresDeltas ? Ranges.NONE : Ranges.parse(this.bounds.without_deltas)
  }

  /** Says which blocks the feed can give instead. They include gaps that are being filled, at which it waits. */
  private async incomplete(why: string, needs: FeedNeeds): Promise<Refusal> {
    const { retained_floor, lowest, tip } = this.bounds
    const first = Math.max(retained_floor, lowest)
    const gaps = await listLastingGaps(this.query, this.chain, first, needs.contracts)
    const lacking = Ranges.of(gaps.map((gap) => ({ first: gap.first_block, last: gap.last_block })))
    const { parts } = Ranges.span(first).minus(lacking).minus(this.omitted(needs))
    const ranges = parts.map(({ first, last }) => (last > tip ? `${first} onward` : `${first} to ${last}`))
    const told = ranges.slice(-MOST_RANGES_TOLD).join(', ')
    const more = ranges.length > MOST_RANGES_TOLD ? ', and some earlier ones' : ''
    return new Refusal('history-incomplete', `${why}: ask for blocks ${told}${more}`)
  }
}
