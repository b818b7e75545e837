/** Blocks `first` to `last`, both included. `last` may be Infinity. */
export interface Range {
  first: number
  last: number
}

/** An immutable set of block numbers, and the counterpart of Postgres's int4multirange. */
export class Ranges {
  static readonly NONE = new Ranges([])

  /** In order, and never touching. */
  private constructor(readonly parts: readonly Range[]) {}

  /** Empty if `last` is under `first`. */
  static span(first: number, last = Number.POSITIVE_INFINITY): Ranges {
    return Ranges.of([{ first, last }])
  }

  static of(ranges: Iterable<Range>): Ranges {
    const parts: Range[] = []
    for (const { first, last } of [...ranges].sort((a, b) => a.first - b.first)) {
      if (last < first) continue
      const previous = parts.at(-1)
      if (previous && first <= previous.last + 1) previous.last = Math.max(previous.last, last)
      else parts.push({ first, last })
    }
    return new Ranges(parts)
  }

  static ofBlocks(blocks: number[]): Ranges {
    return Ranges.of(blocks.map((block) => ({ first: block, last: block })))
  }

  static union(sets: Ranges[]): Ranges {
    return Ranges.of(sets.flatMap((set) => set.parts))
  }

  /** Reads Postgres's format, such as `{[1,5),[9,)}`. */
  static parse(text: string): Ranges {
    const bounds = [...text.matchAll(/\[(\d+),(\d*)\)/g)]
    return Ranges.of(
      bounds.map(([, first, end]) => ({
        first: Number(first),
        last: end ? Number(end) - 1 : Number.POSITIVE_INFINITY,
      })),
    )
  }

  get isEmpty(): boolean {
    return this.parts.length === 0
  }

  get size(): number {
    return this.parts.reduce((sum, { first, last }) => sum + last - first + 1, 0)
  }

  get first(): number | undefined {
    return this.parts[0]?.first
  }

  get last(): number | undefined {
    return this.parts.at(-1)?.last
  }

  /** The unbroken run that holds `block`. */
  runAt(block: number): Range | undefined {
    return this.parts.find(({ first, last }) => first <= block && block <= last)
  }

  has(block: number): boolean {
    return this.runAt(block) !== undefined
  }

  includes(other: Ranges): boolean {
    return other.minus(this).isEmpty
  }

  equals(other: Ranges): boolean {
    return this.includes(other) && other.includes(this)
  }

  plus(other: Ranges): Ranges {
    return Ranges.union([this, other])
  }

  minus(other: Ranges): Ranges {
    const rest: Range[] = []
    let first = Number.NEGATIVE_INFINITY
    for (const cut of other.parts) {
      rest.push({ first, last: cut.first - 1 })
      first = cut.last + 1
    }
    if (first < Number.POSITIVE_INFINITY) rest.push({ first, last: Number.POSITIVE_INFINITY })
    return this.intersect(new Ranges(rest))
  }

  /** It passes once over both, since a client's list of blocks can have thousands of parts. */
  intersect(other: Ranges): Ranges {
    const shared: Range[] = []
    for (let ours = 0, theirs = 0; ours < this.parts.length && theirs < other.parts.length; ) {
      const [a, b] = [this.parts[ours], other.parts[theirs]] as [Range, Range]
      const [first, last] = [Math.max(a.first, b.first), Math.min(a.last, b.last)]
      if (first <= last) shared.push({ first, last })
      if (a.last < b.last) ours++
      else theirs++
    }
    return new Ranges(shared)
  }

  within(first: number, last = Number.POSITIVE_INFINITY): Ranges {
    return this.intersect(Ranges.span(first, last))
  }

  /** pg calls this to pass the set as a parameter. */
  toPostgres(): string {
    return `{${this.parts.map(({ first, last }) => `[${first},${Number.isFinite(last) ? last + 1 : ''})`).join()}}`
  }

  toString(): string {
    return this.parts.map(({ first, last }) => (first === last ? `${first}` : `${first}-${last}`)).join(', ')
  }
}
