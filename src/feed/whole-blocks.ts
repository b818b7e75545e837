import { type BlockContent, findBlocksWithContent, readBlockContent } from '../store/feed/block-content.js'
import type { FeedContent } from './feed.js'

/** All that is stored of each block. */
export function wholeBlocks(chain: string): FeedContent<BlockContent> {
  return {
    find: (query, range, limit) => findBlocksWithContent(query, chain, range, limit),
    read: (query, block) => readBlockContent(query, chain, block),
  }
}

/** A row as JSON, with its bytes in hex as GraphQL has them. */
export const rowJson = (row: { raw: Buffer | null }, more: object = {}): string =>
  JSON.stringify({ ...more, ...row, raw: row.raw?.toString('hex') ?? null })
