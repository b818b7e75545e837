import { Refusal } from '../runtime/refusal.js'
import { Bell, sleep } from '../runtime/waiting.js'
import type { ChangeListener } from '../store/change-listener.js'
import type { Range } from '../store/ranges.js'
import { isOutage, type Query, type ReadPool } from '../store/read-pool.js'
import { type FeedPosition, readCursor, writeCursor } from './cursor.js'
import { FeedHistory } from './feed-history.js'

export interface FeedSource {
  pool: ReadPool
  changes: ChangeListener
  chain: string
}

/** What a reader wants of each block. */
export interface FeedContent<Content> {
  /** The only contracts that can match, so that the gaps of others do not matter. */
  contracts?: string[] | undefined
  /** The first `limit` blocks of the range that have a match, in order. */
  find(query: Query, range: Range, limit: number): Promise<number[]>
  read(query: Query, block: number): Promise<Content>
}

export interface FeedRequest<Content> {
  start: { after: string } | { block: number } | 'head' | 'floor'
  irreversibleOnly: boolean
  content: FeedContent<Content>
}

export interface FeedEvent<Content> {
  type: 'block' | 'undo'
  cursor: string
  /** For an undo, the last block that still stands. */
  block_num: number
  block_id: string | null
  irreversible_block_num: number
  /** Absent in an undo, and in a block that only moves the cursor. */
  content?: Content
}

interface Step<Content> {
  events: FeedEvent<Content>[]
  /** The block of the last event, and the last block that was searched. */
  told: FeedPosition
  searched: FeedPosition
  /** Whether there is more to read at once. */
  more: boolean
}

const BLOCKS_A_STEP = 16
const SEARCHED_A_STEP = 20_000
const QUIET_MS = 3000

/** Every matching block in order, with an undo wherever blocks that were told have been dropped. History and the head are read alike. */
export async function* readFeed<Content>(
  source: FeedSource,
  request: FeedRequest<Content>,
  signal: AbortSignal,
): AsyncGenerator<FeedEvent<Content>> {
  const bell = new Bell()
  const unsubscribe = source.changes.subscribe((change) => {
    if (change === 'everything' || change.relations?.includes('block_gaps')) bell.ring()
  })
  let last: Step<Content> | undefined
  let toldAt = Date.now()
  try {
    while (!signal.aborted) {
      const isQuiet = Date.now() - toldAt >= QUIET_MS
      const step = await source.pool
        .readCurrent((query) => readStep(query, source.chain, request, last, isQuiet), signal)
        .catch(async (error) => {
          if (error instanceof Refusal || !isOutage(error)) throw error
          await sleep(500, signal)
          bell.ring()
          return undefined
        })
      last = step ?? last
      for (const event of step?.events ?? []) {
        yield event
        toldAt = Date.now()
      }
      const isUntold = last && last.searched.num > last.told.num
      if (!step?.more) await bell.wait(isUntold ? Math.max(10, toldAt + QUIET_MS - Date.now()) : undefined, signal)
    }
  } finally {
    unsubscribe()
  }
}

async function readStep<Content>(
  query: Query,
  chain: string,
  request: FeedRequest<Content>,
  last: Step<Content> | undefined,
  isQuiet: boolean,
): Promise<Step<Content> | undefined> {
  const { start, irreversibleOnly, content } = request
  const after = typeof start === 'object' && 'after' in start ? readCursor(chain, start.after) : undefined
  const history = await FeedHistory.read(query, chain)
  if (!history) return undefined
  const { tip, irreversible, floor, retained_floor } = history.bounds
  const newest = irreversibleOnly ? irreversible : tip
  const event = (type: 'block' | 'undo', at: FeedPosition): FeedEvent<Content> => ({
    type,
    cursor: writeCursor(chain, at),
    block_num: at.num,
    block_id: at.id,
    irreversible_block_num: irreversible,
  })
  const firstBlock = typeof start === 'object' && 'block' in start ? start.block : Math.max(floor, retained_floor)
  const told =
    last?.told ??
    after ??
    (start === 'head' ? await history.positionOf(newest) : { num: Math.max(firstBlock, 1) - 1, id: null })
  const stands = await history.standing(told)
  if (stands !== told) return { events: [event('undo', stands)], told: stands, searched: stands, more: true }

  const stillSearched =
    last && last.searched.num > told.num && last.searched.id ? await history.standing(last.searched) : told
  const from = stillSearched.num > told.num ? stillSearched : told
  const readable =
    from.num < newest ? Math.min(newest, await history.readableFrom(from.num + 1, content.contracts)) : from.num
  const range = { first: from.num + 1, last: Math.min(readable, from.num + SEARCHED_A_STEP) }
  const blocks = range.first <= range.last ? await content.find(query, range, BLOCKS_A_STEP) : []
  const step: Step<Content> = { events: [], told, searched: from, more: false }
  for (const num of blocks) {
    step.told = await history.positionOf(num)
    step.events.push({ ...event('block', step.told), content: await content.read(query, num) })
  }
  if (blocks.length === BLOCKS_A_STEP) return { ...step, searched: step.told, more: true }
  if (range.first <= range.last) step.searched = await history.positionOf(range.last)
  if (isQuiet && blocks.length === 0 && step.searched.num > told.num)
    return { ...step, events: [event('block', step.searched)], told: step.searched, more: true }
  return { ...step, more: range.last < readable }
}
