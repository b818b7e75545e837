import type { Query, ReadPool } from '../postgres/read-pool.js'
import type { Range } from '../runtime/ranges.js'
import { Refusal } from '../runtime/refusal.js'
import { Wakeup } from '../runtime/waiting.js'
import type { ChangeListener } from '../store/changes/change-listener.js'
import { type FeedPosition, readCursor, writeCursor } from '../store/feed/cursor.js'
import { BLOCKS_A_SEARCH, type BlockSearch, type FoundBlocks } from './block-search.js'
import { FeedHistory, type FeedNeeds } from './feed-history.js'
import { type FailedRead, isTimeout, retried } from './retries.js'
import { readShared } from './shared-reads.js'

export interface FeedSource {
  pool: ReadPool
  changes: ChangeListener
  chain: string
}

/** What a reader wants of each block. */
export interface FeedContent<Content> extends FeedNeeds {
  find: BlockSearch
  read(query: Query, block: number): Promise<Content>
}

export interface FeedRequest<Content> {
  start: { after: string } | { block: number } | 'head' | 'floor'
  irreversibleOnly: boolean
  content: FeedContent<Content>
  /** Begin with an empty event for the block under the first, so that the reader has a cursor at once. */
  marksStart?: boolean
  /** Hears of a read that failed and is made again. Without it, `readFeed` throws the failure. */
  onFailure?(error: unknown): void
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
  /** Whether there is more to read, or an error to give, at once. */
  more: boolean
}

const QUIET_MS = 3000
const [FIRST_SPAN, WIDEST_SPAN] = [4096, 2 ** 24]
const [QUICK_STEP_MS, SLOW_STEP_MS] = [200, 1000]
/** A backfill of one contract closes a gap and announces only its blocks. */
const WAKING = ['blocks', 'block_gaps']

/**
 * Every matching block in order, with an undo wherever blocks that were told have been dropped.
 * History and the head are read alike.
 */
export async function* readFeed<Content>(
  source: FeedSource,
  request: FeedRequest<Content>,
  signal: AbortSignal,
): AsyncGenerator<FeedEvent<Content>> {
  for await (const event of readFeedWithFailures(source, request, signal)) {
    if (event.type !== 'failure') yield event
    else if (request.onFailure) request.onFailure(event.error)
    else throw event.error
  }
}

/** The same, with the failed reads among the events. The feed goes on from where it stood. */
export async function* readFeedWithFailures<Content>(
  source: FeedSource,
  request: FeedRequest<Content>,
  signal: AbortSignal,
): AsyncGenerator<FeedEvent<Content> | FailedRead> {
  const reader = new FeedReader(source, request)
  const wakeup = new Wakeup()
  const unsubscribe = source.changes.subscribe((change) => {
    if (change === 'everything') wakeup.notify()
    else if ((change.chain ?? source.chain) === source.chain && change.relations?.some((name) => WAKING.includes(name)))
      wakeup.notify()
  })
  let toldAt = Date.now()
  try {
    while (!signal.aborted) {
      const step = yield* retried(() => reader.step(Date.now() - toldAt >= QUIET_MS, signal), signal)
      for (const event of step?.events ?? []) {
        if (signal.aborted) return
        yield event
        toldAt = Date.now()
      }
      const isUntold = step && step.searched.num > step.told.num
      if (!step?.more) await wakeup.wait(isUntold ? Math.max(10, toldAt + QUIET_MS - Date.now()) : undefined, signal)
    }
  } finally {
    unsubscribe()
  }
}

/** One reader's place in the feed. Each step reads one snapshot of the database. */
class FeedReader<Content> {
  private start: FeedPosition | 'head' | 'floor'
  private last: Step<Content> | undefined
  /** How many blocks a step searches. It follows what a filter costs, which differs a millionfold. */
  private span = FIRST_SPAN
  /** How many blocks the search that is under way covers. */
  private searching = 0

  constructor(
    private readonly source: FeedSource,
    private readonly request: FeedRequest<Content>,
  ) {
    const { start } = request
    if (typeof start === 'string') this.start = start
    else if ('after' in start) this.start = readCursor(source.chain, start.after)
    else this.start = { num: Math.max(start.block, 1) - 1, id: null }
  }

  /** Undefined while the chain has no block. A step that fails leaves the reader where it was. */
  async step(isQuiet: boolean, signal: AbortSignal): Promise<Step<Content> | undefined> {
    const { pool } = this.source
    const read = (query: Query): Promise<Step<Content> | undefined> => this.read(query, isQuiet)
    for (;;) {
      this.searching = 0
      try {
        const isAtHead = this.last && !this.last.more
        this.last = await (isAtHead ? readShared(pool, read) : pool.readCurrent(read, signal))
        return this.last
      } catch (error) {
        if (signal.aborted || !isTimeout(error) || this.searching <= 1) throw error
        this.span = Math.ceil(this.searching / 16)
      }
    }
  }

  private async read(query: Query, isQuiet: boolean): Promise<Step<Content> | undefined> {
    const { chain } = this.source
    const { irreversibleOnly, content, marksStart } = this.request
    const history = await FeedHistory.read(query, chain)
    if (!history) {
      // All that this chain will ever store comes after the reader began.
      if (this.start === 'head') this.start = 'floor'
      if (this.last) throw new Refusal('history-incomplete', `the blocks of ${chain} are gone from the database`)
      return undefined
    }
    const { tip, irreversible } = history.bounds
    const newest = irreversibleOnly ? irreversible : tip
    const event = (type: 'block' | 'undo', at: FeedPosition): FeedEvent<Content> => ({
      type,
      cursor: writeCursor(chain, at),
      block_num: at.num,
      block_id: at.id,
      irreversible_block_num: irreversible,
    })
    const only = (type: 'block' | 'undo', at: FeedPosition): Step<Content> => ({
      events: [event(type, at)],
      told: at,
      searched: at,
      more: true,
    })

    const told = this.last?.told ?? (await this.firstPosition(history, newest))
    const stands = await history.onStoredBranch(told)
    if (stands !== told) return only('undo', stands)
    if (marksStart && !this.last) return only('block', told)

    const searched =
      this.last && this.last.searched.num > told.num ? await history.onStoredBranch(this.last.searched) : told
    const from = searched.num > told.num ? searched : told
    const readable = from.num < newest ? await history.readableFrom(from.num + 1, content) : from.num
    const range = { first: from.num + 1, last: Math.min(readable, newest, from.num + this.span) }
    const { blocks, last: end } =
      range.first <= range.last ? await this.search(query, range) : { blocks: [], last: range.last }
    const reached = end > from.num ? await history.positionsOf([...blocks, end]) : [from]
    const step: Step<Content> = { events: [], told, searched: reached.pop() as FeedPosition, more: false }
    for (const block of reached) {
      step.events.push({ ...event('block', block), content: await content.read(query, block.num) })
      step.told = block
    }
    if (isQuiet && blocks.length === 0 && step.searched.num > told.num) return only('block', step.searched)
    return { ...step, more: end > from.num && end < newest }
  }

  private async firstPosition(history: FeedHistory, newest: number): Promise<FeedPosition> {
    const { floor, retained_floor, lowest } = history.bounds
    if (this.start === 'floor') return { num: Math.max(floor, retained_floor) - 1, id: null }
    // While no stored block is final yet, the first of them is the next to become so.
    // The place is kept, or a retry would pass over the blocks that came meanwhile.
    if (this.start === 'head') this.start = await history.positionOf(Math.max(newest, lowest - 1))
    return this.start
  }

  private async search(query: Query, range: Range): Promise<FoundBlocks> {
    const began = performance.now()
    this.searching = range.last - range.first + 1
    const found = await this.request.content.find(query, range, BLOCKS_A_SEARCH)
    this.searching = 0
    const tookMs = performance.now() - began
    const ranOut = found.last - range.first + 1 === this.span
    if (tookMs > SLOW_STEP_MS) this.span = Math.ceil(this.span / 4)
    else if (tookMs < QUICK_STEP_MS && ranOut) this.span = Math.min(4 * this.span, WIDEST_SPAN)
    return found
  }
}
