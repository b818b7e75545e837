import type { Query, ReadPool } from '../postgres/read-pool.js'
import { type Range, Ranges } from '../runtime/ranges.js'
import { Refusal } from '../runtime/refusal.js'
import { Wakeup } from '../runtime/waiting.js'
import type { ChangeListener } from '../store/changes/change-listener.js'
import type { Change } from '../store/changes/changes.js'
import { type FeedPosition, openingCursor, readCursor, writeCursor } from '../store/feed/cursor.js'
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

/** The same, where the blocks that a search has found are read together. */
export interface BatchedContent<Content> extends Omit<FeedContent<Content>, 'read'> {
  readAll(query: Query, blocks: number[]): Promise<Content[]>
}

export interface FeedRequest<Content> {
  start: { after: string } | { block: number } | 'head' | 'floor'
  irreversibleOnly: boolean
  /** No block above this one is read. */
  lastBlock?: number
  content: FeedContent<Content> | BatchedContent<Content>
  /** Begin with an empty event for the block under the first, so that the reader has a cursor at once. */
  marksStart?: boolean
  /** Hears of a read that failed and is made again. Without it, `readFeed` throws the failure. */
  onFailure?(error: unknown): void
  /** Gives a current snapshot to each read that is not known to be at the head. By default the pool does, at once. */
  catchUp?: ReadPool['readCurrent']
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

/** What one snapshot of the database gives. An undo comes alone. */
export interface FeedStep<Content> {
  type: 'step'
  events: FeedEvent<Content>[]
  /** The block of the last event, and the last block that was searched. */
  told: FeedPosition
  searched: FeedPosition
  /** The id of the snapshot's highest block, which names the branch that was read. */
  tipId: string | null
  /** Whether there is more to read, or an error to give, at once. */
  more: boolean
  /** Whether it has searched up to the newest block. */
  isAtEnd: boolean
  /** The blocks that it has passed, and that are stored without their actions. */
  withoutActions?: Ranges
}

const QUIET_MS = 3000
const [FIRST_SPAN, WIDEST_SPAN] = [4096, 2 ** 24]
const [QUICK_STEP_MS, SLOW_STEP_MS] = [200, 1000]
/** A backfill of one contract closes a gap and announces only its blocks. */
const WAKING = ['blocks', 'block_gaps']

/** Whether the feed of a chain may have more to tell after this change. */
export const wakesFeed = (change: Change | 'everything', chain: string): boolean =>
  change === 'everything' ||
  ((change.chain ?? chain) === chain && WAKING.some((name) => change.relations?.includes(name)))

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
  for await (const step of readFeedSteps(source, request, signal)) {
    for (const event of step.type === 'failure' ? [step] : step.events) {
      if (signal.aborted) return
      yield event
    }
  }
}

/** The same, with the events of each read together. A step may have none. */
export async function* readFeedSteps<Content>(
  source: FeedSource,
  request: FeedRequest<Content>,
  signal: AbortSignal,
): AsyncGenerator<FeedStep<Content> | FailedRead> {
  const reader = new FeedReader(source, request)
  const wakeup = new Wakeup()
  const unsubscribe = source.changes.subscribe((change) => {
    if (wakesFeed(change, source.chain)) wakeup.notify()
  })
  let toldAt = Date.now()
  try {
    for (let isFirst = true; !signal.aborted; isFirst = false) {
      const read = yield* retried(() => reader.step(Date.now() - toldAt >= QUIET_MS, signal), signal)
      const step = read ?? (isFirst ? reader.openingMark() : undefined)
      if (step) yield step
      if (step?.events.length) toldAt = Date.now()
      const isUntold = step && step.searched.num > step.told.num
      if (!step?.more) await wakeup.wait(isUntold ? Math.max(10, toldAt + QUIET_MS - Date.now()) : undefined, signal)
    }
  } finally {
    unsubscribe()
  }
}

/** One reader's place in the feed. Each step reads one snapshot of the database. */
class FeedReader<Content> {
  private start: FeedPosition | 'head' | 'floor' | 'opening'
  private last: FeedStep<Content> | undefined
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
    else if ('block' in start) this.start = { num: Math.max(start.block, 1) - 1, id: null }
    else this.start = start.after === openingCursor(source.chain) ? 'opening' : readCursor(source.chain, start.after)
  }

  /** The mark of a reader that waits for the chain's first block. Without it, a reconnection would skip to the head. */
  openingMark(): FeedStep<Content> | undefined {
    if (!this.request.marksStart || this.start !== 'opening') return undefined
    const at = { num: 0, id: null }
    const cursor = openingCursor(this.source.chain)
    const mark = { type: 'block', cursor, block_num: 0, block_id: null, irreversible_block_num: 0 } as const
    return { type: 'step', events: [mark], told: at, searched: at, tipId: null, more: false, isAtEnd: true }
  }

  /** Undefined while the chain has no block. A step that fails leaves the reader where it was. */
  async step(isQuiet: boolean, signal: AbortSignal): Promise<FeedStep<Content> | undefined> {
    const { pool } = this.source
    const { catchUp = pool.readCurrent.bind(pool) } = this.request
    const read = (query: Query): Promise<FeedStep<Content> | undefined> => this.read(query, isQuiet)
    for (;;) {
      this.searching = 0
      try {
        const isAtHead = this.last && !this.last.more
        this.last = await (isAtHead ? readShared(pool, read) : catchUp(read, signal))
        return this.last
      } catch (error) {
        if (signal.aborted || !isTimeout(error) || this.searching <= 1) throw error
        this.span = Math.ceil(this.searching / 16)
      }
    }
  }

  private async read(query: Query, isQuiet: boolean): Promise<FeedStep<Content> | undefined> {
    const { chain } = this.source
    const { irreversibleOnly, lastBlock = Number.POSITIVE_INFINITY, content, marksStart } = this.request
    const history = await FeedHistory.read(query, chain)
    if (!history) {
      // All that this chain will ever store comes after the reader began.
      if (this.start === 'head') this.start = this.request.marksStart ? 'opening' : 'floor'
      if (this.last) throw new Refusal('history-incomplete', `the blocks of ${chain} are gone from the database`)
      return undefined
    }
    const { tip, tip_id: tipId, irreversible } = history.bounds
    const newest = Math.min(irreversibleOnly ? irreversible : tip, lastBlock)
    const event = (type: 'block' | 'undo', at: FeedPosition): FeedEvent<Content> => ({
      type,
      cursor: writeCursor(chain, at),
      block_num: at.num,
      block_id: at.id,
      irreversible_block_num: irreversible,
    })
    const only = (type: 'block' | 'undo', at: FeedPosition): FeedStep<Content> => ({
      type: 'step',
      events: [event(type, at)],
      told: at,
      searched: at,
      tipId,
      more: true,
      isAtEnd: false,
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
    const until = reached.pop() as FeedPosition
    const withoutActions = Ranges.parse(history.bounds.without_actions).within(range.first, end)
    if (isQuiet && blocks.length === 0 && until.num > told.num) return { ...only('block', until), withoutActions }
    const contents = await this.readContents(query, blocks)
    return {
      type: 'step',
      events: reached.map((block, index) => ({ ...event('block', block), content: contents[index] })),
      told: reached.at(-1) ?? told,
      searched: until,
      tipId,
      more: end > from.num && end < newest,
      isAtEnd: until.num >= newest,
      withoutActions,
    }
  }

  private async readContents(query: Query, blocks: number[]): Promise<Content[]> {
    const { content } = this.request
    if ('readAll' in content) return blocks.length === 0 ? [] : content.readAll(query, blocks)
    const contents: Content[] = []
    for (const block of blocks) contents.push(await content.read(query, block))
    return contents
  }

  private async firstPosition(history: FeedHistory, newest: number): Promise<FeedPosition> {
    const { floor, retained_floor, lowest } = history.bounds
    if (this.start === 'floor') return { num: Math.max(floor, retained_floor) - 1, id: null }
    if (this.start === 'opening') return { num: floor - 1, id: null }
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
