// One request's reading of the feed. Its replay and its live rows are the same reading, by one number, the next block
// to send, so there is no seam between them.
//
// A fork_event is for the whole socket, whereas each request reads snapshots of its own. If each told of its own forks,
// one could name blocks that another has already sent from the new branch. So only the chain watch tells of forks, to
// all requests in the same instant, and they go back to the first dropped block. What must stay true: a row is sent
// only while it is on the branch that the client has been told of. So a request that has read another branch than the
// watch's waits until the watch has read again, and what it has read is thrown away if a fork has touched it since.

import { randomUUID } from 'node:crypto'
import { type FeedStep, readFeedSteps } from '../../feed/feed.js'
import { retried } from '../../feed/retries.js'
import { readShared } from '../../feed/shared-reads.js'
import type { ReadPool } from '../../postgres/read-pool.js'
import { Ranges } from '../../runtime/ranges.js'
import { Refusal } from '../../runtime/refusal.js'
import { Wakeup } from '../../runtime/waiting.js'
import type { Head } from './chain-watch.js'
import { type Item, itemsOf } from './items.js'
import { BATCH_ROWS, Messages } from './messages.js'
import { firstLacking, type Plan, type Sources, withoutActions } from './plan.js'
import type { Sender } from './sender.js'

/** A live request that is further behind reads as a replay does, and leaves the shared snapshots to the others. */
const NEAR_HEAD_BLOCKS = 64

export interface FollowerOptions {
  plan: Plan
  sources: Sources
  sender: Sender
  /** Whether the client holds rows from an earlier connection, which a fork may drop too. */
  isResumed: boolean
  /** Hears why the request is held up. It goes on when it can. */
  onDelay(cause: unknown): void
}

export class Follower {
  readonly id = randomUUID()
  isReplaying: boolean
  /** All rows of the blocks under it have been sent. */
  private next: number
  private last: number
  private replayEnd: number
  /** The lowest block that a fork has dropped since the present reading began. */
  private dropped = Number.POSITIVE_INFINITY
  private endTurn: (() => void) | undefined
  private hasBegun = false
  private waitsAt: number | undefined
  private readonly chainMoved = new Wakeup()
  private readonly messages: Messages

  /** `head` must be the watch's present one. */
  constructor(
    private readonly options: FollowerOptions,
    head: Head,
    private readonly signal: AbortSignal,
  ) {
    const { plan, sender } = options
    this.isReplaying = plan.first !== undefined
    this.next = plan.first ?? head.tip.num + 1
    this.last = plan.last
    this.replayEnd = Math.min(plan.last, head.tip.num)
    this.messages = new Messages(this.id, plan.kind.type, sender, signal)
  }

  hasSent(block: number): boolean {
    return !this.isReplaying && this.next > Math.min(block, this.last)
  }

  onFork(first: number): void {
    const { plan, isResumed } = this.options
    this.next = Math.min(this.next, Math.max(first, isResumed ? 0 : (plan.first ?? 0)))
    this.dropped = Math.min(this.dropped, first)
    this.replayEnd = Math.min(this.replayEnd, first - 1)
    this.chainMoved.notify()
  }

  onIrreversible(): void {
    this.chainMoved.notify()
  }

  /** Ends when the signal aborts, or when the last block has been sent and no fork can drop it. */
  async run(): Promise<void> {
    const { sources, sender } = this.options
    // Client 3.6 throws away what comes in one packet with the ack.
    await sender.outlet.roundTrip()
    if (this.isReplaying) await this.replay()
    while (!this.signal.aborted) {
      if (this.next <= this.last) await this.read(() => this.last)
      else if (this.last <= (sources.watch.head?.irreversible.num ?? 0)) return
      else await this.chainMoved.wait(undefined, this.signal)
    }
  }

  private async replay(): Promise<void> {
    const { plan, sources, sender } = this.options
    while (!this.signal.aborted && this.next <= this.replayEnd) await this.read(() => this.replayEnd)
    if (!this.hasBegun) await this.beginHistory()
    if (plan.ignoresLive) this.last = this.replayEnd
    this.messages.endHistory(this.replayEnd)
    this.isReplaying = false
    if (sources.watch.head) sender.tellIrreversible(sources.watch.head.irreversible)
  }

  /** Only the blocks after the first step are counted, so that a short replay searches once. */
  private async beginHistory(step?: FeedStep<string[]>): Promise<void> {
    const { plan } = this.options
    const read = (step?.events ?? []).flatMap(({ content = [] }) => itemsOf(plan.kind, content, true)).length
    const rest = { first: (step?.searched.num ?? this.replayEnd) + 1, last: this.replayEnd }
    const counted = rest.first <= rest.last ? await this.patiently(() => plan.count(rest)) : undefined
    const { value = 0, relation = 'eq' } = counted ?? {}
    this.messages.beginHistory(this.next, { value: read + value, relation })
    this.hasBegun = true
  }

  /** Reads until it has sent the last block, or a fork has spoilt its place. */
  private async read(last: () => number): Promise<void> {
    const { plan, sources, onDelay } = this.options
    const { content } = plan
    const request = { start: { block: this.next }, lastBlock: last(), irreversibleOnly: false, content }
    this.dropped = Number.POSITIVE_INFINITY
    try {
      for await (const step of readFeedSteps(sources.feed, { ...request, catchUp: this.catchUp }, this.signal)) {
        if (step.type === 'failure') onDelay(step.error)
        else if (!(await this.send(step)) || this.next > last()) return
        this.leaveTurn()
      }
    } finally {
      this.leaveTurn()
    }
  }

  /** A turn lasts until its rows have been sent, so a socket holds one step of history, whatever it has asked for. */
  private readonly catchUp: ReadPool['readCurrent'] = async (work, signal) => {
    const { sources, sender } = this.options
    if (!this.isReplaying && (sources.watch.head?.tip.num ?? 0) - this.next < NEAR_HEAD_BLOCKS)
      return readShared(sources.feed.pool, work)
    await this.messages.acked()
    this.endTurn ??= await sender.takeTurn()
    return sources.replay(work, signal)
  }

  private leaveTurn(): void {
    this.endTurn?.()
    this.endTurn = undefined
  }

  /** False if the step is not of the branch that stands. */
  private async send(step: FeedStep<string[]>): Promise<boolean> {
    const { plan, sources, onDelay } = this.options
    const { watch } = sources
    const isKnown = step.tipId === watch.head?.tip.id || step.searched.num <= (watch.head?.irreversible.num ?? 0)
    const undoes = step.events[0]?.type === 'undo'
    if (undoes || !isKnown) await this.patiently(() => watch.refresh())
    if (undoes) return false
    if (this.isReplaying && !this.hasBegun) await this.beginHistory(step)

    // The client is told to start after a block that lacks its rows, so it must first have all that come before.
    const lacking = firstLacking(plan.kind, step.withoutActions ?? Ranges.NONE)
    const last = lacking === undefined ? step.searched.num : lacking - 1
    let [batch, filtered]: [Item[], number] = [[], 0]
    for (const { block_num, content = [] } of step.events.filter((event) => event.block_num <= last)) {
      const items = itemsOf(plan.kind, content, !this.isReplaying)
      const matching = items.filter(({ value }) => plan.matches(value))
      if (batch.length > 0 && batch.length + matching.length > BATCH_ROWS) {
        if (!(await this.sendUpTo(block_num - 1, batch, filtered))) return false
        ;[batch, filtered] = [[], 0]
      }
      batch = batch.concat(matching)
      filtered += items.length - matching.length
    }
    if (!(await this.sendUpTo(last, batch, filtered))) return false
    if (lacking !== undefined) {
      // That block may have been dropped meanwhile.
      if (lacking >= this.dropped) return false
      throw withoutActions(lacking)
    }
    if (!step.more && !step.isAtEnd && this.waitsAt !== this.next) {
      this.waitsAt = this.next
      onDelay(new Refusal('history-incomplete', `block ${this.next} is not stored yet, and is being fetched`))
    }
    return true
  }

  /** Whole blocks leave in one turn of the event loop, so that no fork comes between their check and their sending. */
  private async sendUpTo(block: number, items: Item[], filtered: number): Promise<boolean> {
    const { plan, sender } = this.options
    while (items.length > 0 && sender.isHeld && !this.signal.aborted) await sender.released()
    if (this.signal.aborted || block >= this.dropped) return false
    if (this.isReplaying || plan.ignoresLive) this.messages.sendHistory(this.next, items, filtered)
    else this.messages.sendLive(this.next, items)
    this.next = block + 1
    sender.noteProgress()
    return true
  }

  /** Tries again while the database is away. Undefined if the request has ended meanwhile. */
  private async patiently<Result>(read: () => Promise<Result>): Promise<Result | undefined> {
    for (const tries = retried(read, this.signal); ; ) {
      const { done, value } = await tries.next()
      if (done) return value
      this.options.onDelay(value.error)
    }
  }
}
