// A poller resumes after the last number that it got, so a row that it steps over is lost for good. Numbers may be
// absent for two reasons: the whitelist leaves them out, or they lie in a gap. A page therefore goes on over absent
// numbers only where no gap lies between the rows on their two sides. Where two numbers are neighbours, no row can come
// between them, whatever the blocks there hold.

import type { Range } from '../../runtime/ranges.js'
import { badParameter } from '../api/parameters.js'
import { type Gap, gapWithin } from './gaps.js'

/** The rows to read, and those of them to give. */
export interface Page {
  descending: boolean
  /** The account_action_seq at which to begin. Undefined: the newest. */
  start: number | undefined
  count: number
  /** Picks the answer out of the rows that were read. `isCut`: a gap has ended them early. */
  pick<Row extends Mark>(rows: Row[], isCut: boolean): Row[]
}

/** Where a row lies. */
export interface Mark {
  seq: number
  block: number
}

/** No page reads more than `most` rows. */
export function pageAt(pos: number, offset: number, most: number): Page {
  const size = Math.max(1, Math.abs(offset))
  if (pos >= 0) {
    const count = Math.min(offset < 0 ? size + 1 : size, most)
    const pick: Page['pick'] = (rows) => rows.filter(({ seq }) => offset !== 0 || seq === pos)
    return { descending: offset < 0, start: pos, count, pick }
  }
  if (-pos > most) throw badParameter('pos', `must not be under -${most}`)
  const fromEnd = { descending: true, start: undefined }
  if (offset > 0) return { ...fromEnd, count: -pos, pick: (rows, isCut) => (isCut ? [] : rows.slice(-size)) }
  return { ...fromEnd, count: Math.min(size - pos - 1, most), pick: (rows) => rows.slice(-pos - 1) }
}

/**
 * How many of the rows that were read come before the first gap that may hold another, and that gap. No row of the page
 * can lie outside `blocks`.
 */
export function soundPart(
  { descending, start, count }: Page,
  rows: Mark[],
  gaps: Gap[],
  blocks: Range,
): { length: number; gap?: Gap } {
  const [from, to] = descending ? [blocks.last, blocks.first] : [blocks.first, blocks.last]
  let [expected, reached] = [start, from]
  for (let length = 0; length < count && expected !== -1; length++) {
    const row = rows[length]
    const next = row?.block ?? to
    const between = descending ? { first: next, last: reached } : { first: reached, last: next }
    const gap = row && row.seq === expected ? undefined : gapWithin(gaps, between)
    if (gap) return { length, gap }
    if (!row) break
    expected = row.seq + (descending ? -1 : 1)
    reached = row.block
  }
  return { length: rows.length }
}
