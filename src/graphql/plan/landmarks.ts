import type { Range } from '../../runtime/ranges.js'
import { type ColumnType, TYPES } from '../model/column-types.js'
import type { Statement } from '../sql/statement.js'
import { type ChainLayout, inWholePartition } from './layout.js'
import { askEach, type Reader } from './reader.js'

/** An indexed column whose values rise with the blocks of a chain, and of which no two rows have the same. */
export interface RisingColumn {
  table: string
  name: string
  type: ColumnType
}

export const SEQUENCE: RisingColumn = { table: 'internal.actions', name: 'global_sequence', type: TYPES.sequence }
export const TIME: RisingColumn = { table: 'public.blocks', name: '"timestamp"', type: TYPES.time }

/** What is greater than a value lies in `first` or later, and what is less in `last` or earlier. */
export type Place = Range

/** The lowest row of a partition: its block, and the positions of the values that are not under it. Null: no rows. */
type Start = { block: number; reached: number[] } | null

/** Where a value lies among the partitions whose start is known, by their positions. */
interface Between {
  below: number
  above: number
}

const PROBES_A_GAP = 4

/**
 * Finds each value's place among a chain's blocks, from the nearest stored rows on both sides of it. So the value
 * itself need not be stored. It asks the newest partition first, since most values are recent, and then narrows down.
 */
export async function locate(
  reader: Reader,
  { chain, partitions }: ChainLayout,
  { table, name, type }: RisingColumn,
  values: unknown[],
): Promise<Place[]> {
  const nearest = (statement: Statement, position: number, condition: string, direction: string): string =>
    `FROM ${table} WHERE ${inWholePartition(statement, '', chain, partitions[position] as Range)} AND ${condition}
     ORDER BY ${name} ${direction} LIMIT 1`
  const listed = (statement: Statement, some: unknown[]): string =>
    `unnest(${statement.list(type, some)}) WITH ORDINALITY asked (value, place)`

  const starts = new Map<number, Start>()
  const between = values.map((): Between => ({ below: -1, above: partitions.length }))
  for (let probes = [partitions.length - 1]; probes.length > 0; probes = nextProbes(between, starts)) {
    const found = await askEach<number, Start>(reader, probes, (statement, position) => {
      const reached = `ARRAY(SELECT place - 1 FROM ${listed(statement, values)} WHERE value >= ${name})`
      return `(SELECT json_build_object('block', block_num, 'reached', ${reached})
        FROM (SELECT block_num, ${name} ${nearest(statement, position, 'true', 'ASC')}) lowest)`
    })
    for (const [index, position] of probes.entries()) {
      const [start = null] = (found[index] ?? []).filter((one) => one !== null).sort((a, b) => a.block - b.block)
      starts.set(position, start)
      const reached = new Set(start?.reached)
      for (const [place, one] of start ? between.entries() : []) {
        if (reached.has(place)) one.below = Math.max(one.below, position)
        else one.above = Math.min(one.above, position)
      }
    }
  }

  const holders = [...new Set(between.map(({ below }) => below))].filter((position) => position >= 0)
  const sides = await askEach<number, [number | null, number | null][]>(reader, holders, (statement, position) => {
    const held = values.filter((_, place) => between[place]?.below === position)
    return `ARRAY(
      SELECT json_build_array(
        (SELECT block_num ${nearest(statement, position, `${name} <= value`, 'DESC')}),
        (SELECT block_num ${nearest(statement, position, `${name} >= value`, 'ASC')}))
      FROM ${listed(statement, held)} ORDER BY place)`
  })
  return between.map(({ below, above }) => {
    const pairs = sides[holders.indexOf(below)]?.map((answer) => answer.shift() ?? []) ?? []
    const beyond = starts.get(above)?.block ?? Number.POSITIVE_INFINITY
    return {
      first: Math.max(0, ...pairs.map(([first]) => first ?? 0)),
      last: Math.min(beyond, ...pairs.map(([, last]) => last ?? beyond)),
    }
  })
}

/** A few partitions, evenly spaced, out of those that may still hold some value. */
function nextProbes(between: Between[], starts: Map<number, Start>): number[] {
  const gaps = new Map(between.map(({ below, above }) => [below, above]))
  return [...gaps].flatMap(([below, above]) => {
    const positions = Array.from({ length: above - below - 1 }, (_, index) => below + 1 + index)
    const open = positions.filter((position) => !starts.has(position))
    const step = Math.ceil((open.length + 1) / (PROBES_A_GAP + 1))
    return open.filter((_, index) => (index + 1) % step === 0)
  })
}
