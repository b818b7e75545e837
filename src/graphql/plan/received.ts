// An account's recv_sequence rises with the blocks, but no index holds it. So a value is looked for as in a sorted
// list: each probe asks the account index for one trace that the account received, and rules out the blocks on one
// side of it. The newest trace comes first, since most values are recent. Then guesses by proportion, which suit a
// steady account, take turns with halving, which bounds the search for any other.
//
// What must stay true: a bound comes only from a trace whose sequence is stored. A trace without one steers the search
// and bounds nothing, so the field's own filter meets it if it may be among the rows, and fails.

import type { Range } from '../../runtime/ranges.js'
import { readHistory } from '../../store/shards/on-shards.js'
import { TYPES } from '../model/column-types.js'
import { isReceivedBy, recvSequenceOf } from '../sql/received.js'
import type { Place } from './landmarks.js'
import type { ChainLayout } from './layout.js'
import { receivedPath } from './paths/account-path.js'
import { forEachKey } from './paths/path.js'
import type { Reader } from './reader.js'
import { stopsIn } from './stops.js'

interface Trace {
  block: number
  sequence: number | null
}

/** The first trace of some blocks, from one end. With `reaching`, the first that may be at or past that sequence. */
type Probe = (blocks: Range, descending: boolean, reaching?: number) => Promise<Trace | undefined>

/** To read so many traces costs no more than to go on searching. */
const NEAR = 4
const ANYWHERE: Place = { first: 0, last: Number.POSITIVE_INFINITY }

/**
 * One side of the place of an account's recv_sequence. It may lie a few of the account's traces further out. Undefined
 * if the account has no trace from that side on.
 */
export async function locateReceived(
  reader: Reader,
  chain: ChainLayout,
  account: string,
  sequence: number,
  side: keyof Place,
): Promise<number | undefined> {
  if (side === 'first' && sequence <= 1) return ANYWHERE.first
  const stored = { first: chain.partitions[0]?.first ?? 1, last: chain.partitions.at(-1)?.last ?? 0 }
  const probe = probeOf(reader, chain, account)
  const newest = await probe(stored, true)
  if (!newest) return undefined
  if (newest.sequence !== null && newest.sequence < sequence) return side === 'last' ? newest.block : undefined
  const search = new SequenceSearch(probe, sequence, side)
  search.note(newest)
  const blocks = { ...stored, last: newest.block }
  // Traces without a sequence are mostly the oldest, from before an upgrade.
  await search.run(blocks, 'below')
  if (search.hasMetUnknown && !search.isNear(side)) await search.run(blocks, 'above')
  return search.bounds[side]?.block ?? ANYWHERE[side]
}

class SequenceSearch {
  /** The nearest traces so far that are not above the value, and not below it. */
  readonly bounds: Partial<Record<keyof Place, { block: number; sequence: number }>> = {}
  hasMetUnknown = false

  constructor(
    private readonly probe: Probe,
    private readonly value: number,
    private readonly side: keyof Place,
  ) {}

  isNear(side: keyof Place): boolean {
    return Math.abs((this.bounds[side]?.sequence ?? Number.POSITIVE_INFINITY) - this.value) <= NEAR
  }

  /** `unknown` says on which side of the value a trace without a sequence is taken to lie. */
  async run(blocks: Range, unknown: 'below' | 'above'): Promise<void> {
    const isBelow = ({ sequence }: Trace): boolean => (sequence === null ? unknown === 'below' : sequence < this.value)
    const open = this.between(blocks)
    for (let round = 0; open.first <= open.last && !this.isNear(this.side); round++) {
      if (this.isNear(this.side === 'first' ? 'last' : 'first')) {
        this.note(await this.probe(this.between(blocks), this.side === 'first', this.value))
        return
      }
      const guess = this.guess(open, round)
      const trace = this.note(await this.probe({ first: guess, last: open.last }, false))
      if (trace && isBelow(trace)) open.first = trace.block + 1
      else open.last = guess - 1
    }
  }

  private between({ first, last }: Range): Range {
    return { first: this.bounds.first?.block ?? first, last: this.bounds.last?.block ?? last }
  }

  private guess(open: Range, round: number): number {
    const { first = { block: open.first, sequence: 0 }, last } = this.bounds
    // The account may be far younger than the chain, or the value older than the floor.
    if (round === 1 && !this.bounds.first) return open.first
    if (!last || round % 3 === 2) return Math.floor((open.first + open.last) / 2)
    const share = (this.value - first.sequence) / (last.sequence - first.sequence)
    return Math.min(Math.max(Math.floor(first.block + share * (last.block - first.block)), open.first), open.last)
  }

  note(trace: Trace | undefined): Trace | undefined {
    if (!trace) return undefined
    const { block, sequence } = trace
    const { first, last } = this.bounds
    this.hasMetUnknown ||= sequence === null
    if (sequence === null) return trace
    if (sequence <= this.value && (!first || sequence > first.sequence)) this.bounds.first = { block, sequence }
    if (sequence >= this.value && (!last || sequence < last.sequence)) this.bounds.last = { block, sequence }
    return trace
  }
}

function probeOf(reader: Reader, { chain, partitions, hasNamesListed }: ChainLayout, account: string): Probe {
  const path = receivedPath([account])
  return async (blocks, descending, reaching) => {
    const windows = partitions
      .map((partition) => {
        const [first, last] = [Math.max(partition.first, blocks.first), Math.min(partition.last, blocks.last)]
        return { first, last, chain, partition, hasNamesListed }
      })
      .filter(({ first, last }) => first <= last)
    for await (const { window } of stopsIn(reader, [path], descending ? windows.toReversed() : windows)) {
      const statement = reader.newStatement()
      const [row, name] = [statement.alias(), statement.value(TYPES.text, account)]
      const sequence = recvSequenceOf(row, name)
      const isFarEnough =
        reaching === undefined
          ? 'true'
          : `(${sequence} ${descending ? '<=' : '>='} ${statement.value(TYPES.sequence, reaching)}) IS NOT FALSE`
      const first = (key: string[]): string => `SELECT block_num AS block, ${sequence}::float8 AS sequence
        FROM (${path.rows({ statement, window, descending }, key)}) ${row}
        WHERE ${isReceivedBy(row, name)} AND ${isFarEnough} LIMIT 1`
      const [trace] = await readHistory<Trace>(reader.query, {
        select: forEachKey(statement, path, [[account]], first),
        values: statement.values,
        columns: 'block integer, sequence float8',
        merge: `ORDER BY block ${descending ? 'DESC' : 'ASC'}`,
      })
      if (trace) return trace
    }
    return undefined
  }
}
