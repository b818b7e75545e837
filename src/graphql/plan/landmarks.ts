import type { Range } from '../../runtime/ranges.js'
import { type ColumnType, TYPES } from '../model/column-types.js'
import type { Statement } from '../sql/statement.js'
import { type ChainLayout, inGrowingGroups } from './layout.js'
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

/** The lowest row of a partition: its block, and the positions of the values that are not under it. */
type Start = { block: number; under: number[] } | null

/**
 * Finds each value's place among a chain's blocks, from the nearest stored rows on both sides of it. So the value
 * itself need not be stored. It begins with the newest partition, since most values that are asked for are recent.
 */
export async function locate(
  reader: Reader,
  { chain, partitions }: ChainLayout,
  { table, name, type }: RisingColumn,
  values: unknown[],
): Promise<Place[]> {
  const places = values.map((): Place => ({ first: 0, last: Number.POSITIVE_INFINITY }))
  const nearest = (statement: Statement, partition: Range, condition: string, direction: string): string =>
    `FROM ${table} WHERE ${statement.inBlocks('', chain, [partition])} AND ${condition}
     ORDER BY ${name} ${direction} LIMIT 1`
  const listed = (statement: Statement, some: number[]): string =>
    `unnest(${statement.list(
      type,
      some.map((index) => values[index]),
    )}) WITH ORDINALITY asked (value, place)`

  let unplaced = values.map((_, index) => index)
  for (const group of inGrowingGroups(partitions.toReversed())) {
    if (unplaced.length === 0) break
    const asked = unplaced
    let list: string | undefined
    const starts = await askEach<Range, Start>(reader, group, (statement, partition) => {
      list ??= listed(statement, asked)
      const under = `ARRAY(SELECT place - 1 FROM ${list} WHERE value >= ${name})`
      return `(SELECT json_build_object('block', block_num, 'under', ${under})
        FROM (SELECT block_num, ${name} ${nearest(statement, partition, 'true', 'ASC')}) lowest)`
    })
    const holders = group.flatMap((partition, position) => {
      const start = starts[position]
      if (!start) return []
      const reached = new Set(start.under.map((place) => asked[place]))
      const held = unplaced.filter((index) => reached.has(index))
      unplaced = unplaced.filter((index) => !reached.has(index))
      for (const index of unplaced) places[index] = { first: 0, last: start.block }
      return held.length > 0 ? [{ partition, held }] : []
    })
    if (holders.length === 0) continue
    const sides = await askEach<(typeof holders)[number], [number, number | null][]>(
      reader,
      holders,
      (statement, { partition, held }) => `ARRAY(
        SELECT json_build_array(
          (SELECT block_num ${nearest(statement, partition, `${name} <= value`, 'DESC')}),
          (SELECT block_num ${nearest(statement, partition, `${name} >= value`, 'ASC')}))
        FROM ${listed(statement, held)} ORDER BY place)`,
    )
    for (const [position, { held }] of holders.entries()) {
      for (const [place, [first, last]] of (sides[position] ?? []).entries()) {
        const index = held[place] as number
        places[index] = { first, last: last ?? (places[index] as Place).last }
      }
    }
  }
  return places
}
