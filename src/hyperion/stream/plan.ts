import type { FeedContent, FeedSource } from '../../feed/feed.js'
import { FeedHistory } from '../../feed/feed-history.js'
import { isTimeout } from '../../feed/retries.js'
import type { ReadPool } from '../../postgres/read-pool.js'
import { type Range, Ranges } from '../../runtime/ranges.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Context, Services } from '../api/context.js'
import { badParameter } from '../api/parameters.js'
import { NO_BLOCKS, type Stored } from '../api/stored.js'
import { countLimit, type Total, totalOf, USUAL_COUNT } from '../history/total.js'
import type { ChainWatch, Head } from './chain-watch.js'
import { readFilters } from './filters.js'
import type { Kind, Where } from './kinds.js'
import { type Fields, type Period, readPeriod } from './request.js'
import { findSpan, type Span } from './span.js'

/** What the requests of one socket are planned and served with. */
export interface Sources extends Pick<Services, 'engine'> {
  feed: FeedSource
  watch: ChainWatch
  /** Reads in the client's place in the engine's queue. */
  replay: ReadPool['readCurrent']
}

/** A request that has been checked, and can be served. */
export interface Plan extends Omit<Span, 'times'> {
  kind: Kind
  ignoresLive: boolean
  content: FeedContent<string[]>
  /** For the rows that `content` gives. */
  matches(item: Fields): boolean
  /** How many rows `content` gives for some blocks. */
  count(blocks: Range): Promise<Total>
  /** Refuses unless the whitelist has what it asks for. */
  requireWhitelisted(stored: Stored): void
}

/** Refuses a request that is malformed, or that could not be given all its rows. */
export async function planRequest(
  kind: Kind,
  fields: Fields,
  { sources, context, isResumed }: { sources: Sources; context: Context; isResumed: boolean },
): Promise<Plan> {
  const [names, period, filters] = [kind.readNames(fields), readPeriod(fields), readFilters(kind, fields)]
  const named = Object.entries(names).flatMap(([column, _eq]) => (_eq === undefined ? [] : [[column, { _eq }]]))
  const where = { ...Object.fromEntries(named), ...filters.where }
  const content = sources.engine.feedContent(kind.events, { where })
  const [stored] = await Promise.all([context.stored(), sources.watch.refresh()])
  const { head } = sources.watch
  if (!head) throw new Refusal('not-ready', `no block of ${context.chain} is stored yet`)
  const { times, ...span } = await findSpan(period, head, context)
  // A client that has reconnected asks for the rest of each request, also where none is left.
  if (!isResumed) requireOrder(period, span, head)

  const past = span.first === undefined ? NO_BLOCKS : { first: span.first, last: Math.min(span.last, head.tip.num) }
  const storedFrom = Math.min(...kind.require(stored, names, past).map(({ startBlock }) => startBlock))
  if (past.first <= past.last) {
    if (past.first < storedFrom)
      throw new Refusal('history-incomplete', `the whitelist has that only from block ${storedFrom}: start there`)
    await requireHistory(sources, kind, content, past)
  }
  const isTimed = Number.isFinite(times.first) || Number.isFinite(times.last)
  const isInTime = ({ timestamp }: Fields): boolean => {
    const time = Date.parse(`${timestamp}Z`)
    return !(time < times.first || time > times.last)
  }
  return {
    ...span,
    kind,
    content,
    ignoresLive: period.ignoresLive,
    matches: (item) => (!isTimed || isInTime(item)) && filters.matches(item),
    count: (blocks) => count(context, kind, where, blocks),
    requireWhitelisted: (now) => void kind.require(now, names, NO_BLOCKS),
  }
}

function requireOrder({ from, until }: Period, { first, last }: Omit<Span, 'times'>, head: Head): void {
  if (first === undefined && last <= head.tip.num)
    throw badParameter('read_until', `is block ${last}, which has passed: give a start_from too`)
  // Two times may have no block between them.
  const isTimed = [from, until].some((moment) => typeof moment === 'object' && 'time' in moment)
  if (first !== undefined && last < first - Number(isTimed))
    throw badParameter('read_until', `is block ${last}, which is before start_from, block ${first}`)
}

function requireHistory({ replay, feed }: Sources, kind: Kind, content: Plan['content'], blocks: Range): Promise<void> {
  return replay(async (query) => {
    const history = await FeedHistory.read(query, feed.chain)
    await history?.requireWhole(blocks, content)
    const bare = Ranges.parse(history?.bounds.without_actions ?? '{}')
    const lacking = firstLacking(kind, bare.within(blocks.first, blocks.last))
    if (lacking !== undefined) throw withoutActions(lacking)
  })
}

/** Of some blocks that are stored without their actions, the first that a request of this kind cannot pass. */
export const firstLacking = ({ relation }: Kind, blocks: Ranges): number | undefined =>
  relation === 'actions' ? blocks.first : undefined

export const withoutActions = (block: number): Refusal =>
  new Refusal('history-incomplete', `block ${block} is stored without its actions: stop before it, or start after it`)

async function count(context: Context, { relation }: Kind, where: Where, blocks: Range): Promise<Total> {
  const query = `query HyperionStreamCount($where: ${relation}_bool_exp!) {
    rows: ${relation}_aggregate(where: $where, limit: ${countLimit(USUAL_COUNT)}) { aggregate { count } }
  }`
  const within = { chain: { _eq: context.chain }, block_num: { _gte: blocks.first, _lte: blocks.last } }
  try {
    const { rows } = await context.ask<{ rows: { aggregate: { count: number } } }>(query, {
      where: { ...where, ...within },
    })
    return totalOf(rows.aggregate.count, USUAL_COUNT)
  } catch (error) {
    // The replay goes in small steps, so it can do what one statement could not.
    if (isTimeout(error)) return { value: 0, relation: 'gte' }
    throw error
  }
}
