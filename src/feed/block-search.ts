import type { Query } from '../postgres/read-pool.js'
import type { Range } from '../runtime/ranges.js'

/** How far a search got in its range, and all the blocks up to there that have a match, in order. */
export interface FoundBlocks {
  blocks: number[]
  last: number
}

/** It may stop short of the range's end once it has met `count` matches, and gets through one block at least. */
export type BlockSearch = (query: Query, range: Range, count: number) => Promise<FoundBlocks>

export const BLOCKS_A_SEARCH = 16

/**
 * Finds the blocks that any of the searches does. Each goes only as far as the one before it got. What one finds beyond
 * the end of a later one would be searched again, so the later ones may find more, and one that stops short goes first
 * from then on.
 */
export function searchAll(searches: BlockSearch[]): BlockSearch {
  let inOrder = searches
  return async (query, { first, last: end }, count) => {
    const blocks = new Set<number>()
    let last = end
    for (const [index, search] of inOrder.entries()) {
      const found = await search(query, { first, last }, index === 0 ? count : 4 * count)
      for (const block of found.blocks) blocks.add(block)
      if (found.last < last) inOrder = [search, ...inOrder.filter((other) => other !== search)]
      last = found.last
    }
    return { blocks: [...blocks].filter((block) => block <= last).sort((a, b) => a - b), last }
  }
}
