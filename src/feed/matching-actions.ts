import { type ActionFilter, findBlocksWithMatches, readMatches } from '../store/feed/action-matches.js'
import type { ActionRow } from '../store/relations.js'
import type { FeedContent } from './feed.js'

export function matchingActions(chain: string, filter: ActionFilter): FeedContent<ActionRow[]> {
  return {
    contracts: filter.contract,
    ignoresDeltas: true,
    find: (query, range, limit) => findBlocksWithMatches(query, chain, filter, range, limit),
    read: (query, block) => readMatches(query, chain, filter, block),
  }
}
