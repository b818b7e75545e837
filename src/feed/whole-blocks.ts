import { type BlockContent, findBlocksWithRows, readBlockContent } from '../store/feed/block-content.js'
import { type BlockSearch, searchAll } from './block-search.js'
import type { FeedContent } from './feed.js'

/** All that is stored of each block. */
export function wholeBlocks(chain: string): FeedContent<BlockContent> {
  const blocksOf =
    (relation: keyof BlockContent): BlockSearch =>
    async (query, range, count) => {
      const blocks = await findBlocksWithRows(query, relation, chain, range, count)
      return { blocks, last: blocks[count - 1] ?? range.last }
    }
  return {
    find: searchAll([blocksOf('actions'), blocksOf('table_deltas')]),
    read: (query, block) => readBlockContent(query, chain, block),
  }
}

/** A row as JSON, with its bytes in hex as GraphQL has them. */
export const rowJson = (row: { raw: Buffer | null }, more: object = {}): string =>
  JSON.stringify({ ...more, ...row, raw: row.raw?.toString('hex') ?? null })
