import type { Query } from '../../../postgres/read-pool.js'
import { Ranges } from '../../../runtime/ranges.js'
import { type ChainBlocks, readPositions } from '../../../store/changes/positions.js'
import type { Figure, LiveAggregate } from '../../sql/live/aggregates.js'
import { readField } from '../../sql/root-fields.js'
import { overlap } from '../touched-blocks.js'
import { addDecimals, compareDecimals } from './decimals.js'
import type { KeptResult, Outcome, Part } from './kept-result.js'

/** A key and its value, where that is no object. */
const FIGURE = /("\w+":)("[^"\\]*(?:\\.[^"\\]*)*"|[^,{}]+)/g

/**
 * An aggregate as a total and some parts. Nothing can be taken out of the total. So the figures of a commit's blocks
 * stay a part of their own, which a fork can replace, until those blocks are irreversible.
 */
export class KeptAggregate implements KeptResult {
  private total = ''
  /** For each chain, the blocks of which the total has no row. */
  private uncounted = new Map<string, Ranges>()
  private parts: Part[] = []
  /** The total and all the parts. */
  private json = ''
  /** Whether reversible blocks are read apart from the start. That costs more, so it begins once it would have paid. */
  private readsApart = false

  constructor(private readonly aggregate: LiveAggregate) {}

  async read(query: Query): Promise<string> {
    const { whole, figures, chains, part, without } = this.aggregate
    const positions = (await readPositions(query)).filter(({ chain }) => chains?.has(chain) ?? true)
    const reversible = positions.map(({ chain, irreversible, tip }) => ({ chain, first: irreversible + 1, last: tip }))
    const apart = this.readsApart && figures ? reversible.filter(({ first, last }) => first <= last) : []
    const total = await readField(query, apart.length > 0 ? without(apart, positions.length) : whole)
    const parts: Part[] = []
    for (const blocks of apart) parts.push({ blocks, json: await readField(query, part.within(blocks)) })
    const uncounted = positions.map(({ chain, stored }): [string, Ranges] => {
      const counted = stored.minus(Ranges.of(apart.filter((blocks) => blocks.chain === chain)))
      return [chain, Ranges.span(0).minus(counted)]
    })
    Object.assign(this, { total, parts, uncounted: new Map(uncounted), json: this.sum(total, parts) })
    return this.json
  }

  blocksToRead(touched: ChainBlocks[]): ChainBlocks[] | undefined {
    const ours = touched.filter(({ chain }) => this.aggregate.chains?.has(chain) ?? true)
    if (!ours.every(({ chain, first, last }) => this.uncounted.get(chain)?.includes(Ranges.span(first, last)))) {
      this.readsApart = true
      return undefined
    }
    // What is left of a touched part is read apart, or a part could keep growing and never become irreversible.
    const remains = this.parts.flatMap(({ blocks }) => {
      const within = ours.filter((one) => overlap(one, blocks))
      const { parts } = within.length > 0 ? Ranges.of([blocks]).minus(Ranges.of(within)) : Ranges.NONE
      return parts.map((part) => ({ ...part, chain: blocks.chain }))
    })
    return [...ours, ...remains]
  }

  replace(parts: Part[], irreversible: Map<string, number>): Outcome {
    const added = parts.filter(({ json }) => !this.isEmpty(json))
    if (!this.aggregate.figures) return added.length > 0 ? 'unknown' : 'same'
    const kept = this.parts.filter((old) => !parts.some(({ blocks }) => overlap(blocks, old.blocks)))
    const keepsAll = kept.length === this.parts.length
    this.json = keepsAll ? this.sum(this.json, added) : this.sum(this.total, [...kept, ...added])
    this.parts = []
    for (const part of [...kept, ...added]) {
      if (part.blocks.last <= (irreversible.get(part.blocks.chain) ?? 0)) this.count(part)
      else this.parts.push(part)
    }
    return keepsAll && added.length === 0 ? 'same' : { json: this.json }
  }

  private sum(start: string, parts: Part[]): string {
    return parts.reduce((sum, { json }) => this.combine(sum, json), start)
  }

  private count({ blocks: { chain, first, last }, json }: Part): void {
    const uncounted = this.uncounted.get(chain) as Ranges
    // The quiet blocks between two parts at the head go too, or they would pile up as ranges of their own.
    const run = uncounted.runAt(first)
    const from = run?.last === Number.POSITIVE_INFINITY ? run.first : first
    this.uncounted.set(chain, uncounted.minus(Ranges.span(from, last)))
    this.total = this.combine(this.total, json)
  }

  private isEmpty(json: string): boolean {
    const { figures } = this.aggregate
    return valuesIn(json).every((value, index) => {
      const operation = figures?.[index]?.operation ?? 'count'
      return operation === 'name' || value === (operation === 'count' ? '0' : 'null')
    })
  }

  private combine(json: string, more: string): string {
    const [figures, others] = [this.aggregate.figures as Figure[], valuesIn(more)]
    let index = 0
    return json.replace(FIGURE, (_, key, value) => key + joined(figures[index] as Figure, value, others[index++] ?? ''))
  }
}

const valuesIn = (json: string): string[] => [...json.matchAll(FIGURE)].map(([, , value]) => value as string)

/** The JSON of a figure over two sets of rows, from that of each. */
function joined({ operation, comparedAs }: Figure, a: string, b: string): string {
  if (operation === 'name' || b === 'null') return a
  if (a === 'null') return b
  const [ours, theirs] = [a, b].map((json) => (json.startsWith('"') ? JSON.parse(json) : json)) as [string, string]
  if (operation === 'count' || operation === 'sum')
    return a.startsWith('"') ? `"${addDecimals(ours, theirs)}"` : addDecimals(ours, theirs)
  const sign =
    comparedAs === 'number'
      ? compareDecimals(ours, theirs)
      : comparedAs === 'time'
        ? Date.parse(ours) - Date.parse(theirs)
        : Buffer.compare(Buffer.from(ours), Buffer.from(theirs))
  return (operation === 'max' ? sign >= 0 : sign <= 0) ? a : b
}
