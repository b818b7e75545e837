import type { Query } from '../../../postgres/read-pool.js'
import type { ChainBlocks } from '../../../store/changes/positions.js'
import type { LiveList } from '../../sql/live/lists.js'
import { type MarkedRow, splitRows } from '../../sql/live/marks.js'
import { MOST_RESULT_BYTES, readField } from '../../sql/root-fields.js'
import { overlap } from '../touched-blocks.js'
import { compareDecimals } from './decimals.js'
import type { KeptResult, Outcome, Part } from './kept-result.js'

/**
 * The rows of a list, from its very first to its limit. Every matching row that it does not hold sorts after the last
 * that it does. So the rows of some blocks can be exchanged for new ones, as long as enough remain up to that row.
 */
export class KeptList implements KeptResult {
  private rows: MarkedRow[] = []

  constructor(private readonly list: LiveList) {}

  async read(query: Query): Promise<string> {
    this.rows = splitRows(await readField(query, this.list.whole))
    return this.json
  }

  blocksToRead(touched: ChainBlocks[]): ChainBlocks[] {
    return touched
  }

  replace(parts: Part[]): Outcome {
    const { size, mostRows, isMerged, order } = this.list
    const isFull = this.rows.length === size
    const last = this.rows.at(-1)
    const kept = this.rows.filter((row) => !parts.some((part) => replaces(part, row)))
    const added = parts
      .flatMap(({ json }) => splitRows(json))
      .filter((row) => !(isFull && order && last && this.compare(row, last) > 0))
    if (kept.length === this.rows.length && added.length === 0) return 'same'
    const count = kept.length + added.length
    if (!isMerged || (isFull && count < size) || Math.min(count, size) > mostRows) return 'unknown'
    this.rows = [...kept, ...added].sort(this.compare).slice(0, size)
    const { json } = this
    return Buffer.byteLength(json) > MOST_RESULT_BYTES ? 'unknown' : { json }
  }

  private get json(): string {
    const shown = this.rows.slice(this.list.offset).map(({ json }) => json)
    return this.list.isOne ? (shown[0] ?? 'null') : `[${shown.join()}]`
  }

  private readonly compare = (a: MarkedRow, b: MarkedRow): number => {
    for (const [index, { isNumber, descending, nullsFirst }] of (this.list.order ?? []).entries()) {
      const [ours, theirs] = [a.keys[index] ?? null, b.keys[index] ?? null]
      if (ours === theirs) continue
      if (ours === null || theirs === null) return (ours === null) === nullsFirst ? -1 : 1
      const sign = isNumber ? compareDecimals(ours, theirs) : ours < theirs ? -1 : 1
      if (sign !== 0) return descending ? -sign : sign
    }
    return 0
  }
}

const replaces = ({ blocks, changedRows }: Part, { id, chain, block }: MarkedRow): boolean =>
  changedRows ? changedRows.has(id) : overlap(blocks, { chain, first: block, last: block })
