import type { FeedContent } from '../feed/feed.js'
import { BASE_MODEL } from '../graphql/model/relations.js'
import { compileBlockSearch } from '../graphql/sql/live/events.js'
import { Statement } from '../graphql/sql/statement.js'
import { type ActionFilter, readMatches } from '../store/feed/action-matches.js'
import type { ActionRow } from '../store/relations.js'

/** The actions that fit a filter. Their blocks are found as those of the `events` field are. */
export function matchingActions(chain: string, filter: ActionFilter): FeedContent<ActionRow[]> {
  const blank = new Statement(BASE_MODEL, Number.POSITIVE_INFINITY)
  const lists = (['contract', 'action', 'account'] as const).filter((name) => filter[name])
  const where = Object.fromEntries(lists.map((name) => [name, { _in: filter[name] }]))
  return {
    contracts: filter.contract,
    ignoresDeltas: true,
    find: compileBlockSearch(blank, blank.relation('actions'), where, chain),
    read: (query, block) => readMatches(query, chain, filter, block),
  }
}
