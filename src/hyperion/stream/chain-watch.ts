import { type FeedSource, wakesFeed } from '../../feed/feed.js'
import { FeedHistory } from '../../feed/feed-history.js'
import { readShared } from '../../feed/shared-reads.js'
import type { Query } from '../../postgres/read-pool.js'
import type { Problems } from '../../runtime/problems.js'
import { Backoff, Wakeup } from '../../runtime/waiting.js'
import { readChainIds } from '../../store/catalog/chain-ids.js'
import type { FeedPosition } from '../../store/feed/cursor.js'
import { type Fork, readForksAfter, readLastFork } from '../../store/forks/fork-log.js'

export interface Head {
  tip: FeedPosition
  irreversible: FeedPosition
  lastFork: string
}

export interface ChainListener {
  onFork(fork: Fork): void
  /** It comes after the forks of the same snapshot. */
  onIrreversible(block: FeedPosition): void
}

interface Reading {
  head: Head
  forks: Fork[]
}

const TASK = 'following the chain for the stream'
const NEW_BLOCK_PATIENCE_MS = 5000

/** Follows the tip, the last irreversible block and the forks, once for all sockets. With none, it reads nothing. */
export class ChainWatch {
  /** Undefined until it has been read, and while the chain has no block. */
  head: Head | undefined
  chainId: string | null = null
  private readonly listeners = new Set<ChainListener>()
  private readonly wakeup = new Wakeup()
  private readonly waiting: { resolve(): void; reject(error: unknown): void }[] = []

  constructor(
    private readonly feed: FeedSource,
    private readonly problems: Problems,
  ) {}

  /** Returns a function to stop listening. */
  listen(listener: ChainListener): () => void {
    this.listeners.add(listener)
    return () => this.listeners.delete(listener)
  }

  /** Resolves when the listeners have heard of every commit that was made before the call. */
  refresh(): Promise<void> {
    this.wakeup.notify()
    return new Promise((resolve, reject) => this.waiting.push({ resolve, reject }))
  }

  async run(signal: AbortSignal): Promise<void> {
    const { changes, chain } = this.feed
    const unsubscribe = changes.subscribe((change) => wakesFeed(change, chain) && this.wakeup.notify())
    const backoff = new Backoff()
    while (!signal.aborted) {
      const served = this.waiting.splice(0)
      try {
        await this.update(signal)
        for (const { resolve } of served) resolve()
        this.problems.succeeded(TASK)
        backoff.reset()
        await this.wakeup.wait(undefined, signal)
      } catch (error) {
        for (const { reject } of served) reject(error)
        this.problems.failed(TASK, error)
        await backoff.wait(signal)
      }
    }
    unsubscribe()
  }

  private async update(signal: AbortSignal): Promise<void> {
    const before = this.head
    const found = this.listeners.size > 0 ? await this.readPastUndo(signal) : undefined
    this.head = found?.head
    if (!before || !found) return
    const { irreversible } = found.head
    for (const listener of this.listeners) {
      for (const fork of found.forks) listener.onFork(fork)
      if (irreversible.num > before.irreversible.num) listener.onIrreversible(irreversible)
    }
  }

  /** A fork is told with the id of its first new block. On shards, that is committed a moment after the undo. */
  private async readPastUndo(signal: AbortSignal): Promise<Reading | undefined> {
    const deadline = performance.now() + NEW_BLOCK_PATIENCE_MS
    for (const backoff = new Backoff(10, 200); ; await backoff.wait(signal)) {
      const found = await readShared(this.feed.pool, (query) => this.read(query))
      const isMidway = found?.forks.some(({ first, newId }) => newId === null && first === found.head.tip.num + 1)
      if (!isMidway || signal.aborted || performance.now() > deadline) return found
    }
  }

  private async read(query: Query): Promise<Reading | undefined> {
    const { chain } = this.feed
    this.chainId ??= (await readChainIds(query)).find(({ chain_name }) => chain_name === chain)?.chain_id ?? null
    const history = await FeedHistory.read(query, chain)
    if (!history) return undefined
    const { bounds } = history
    const before = this.head
    const forks = before ? await readForksAfter(query, chain, before.lastFork) : []
    for (const fork of forks) fork.newId ??= (await history.positionOf(fork.first)).id
    const isAsFinal = before?.irreversible.num === bounds.irreversible
    const head = {
      tip: { num: bounds.tip, id: bounds.tip_id },
      irreversible: isAsFinal ? before.irreversible : await history.positionOf(bounds.irreversible),
      lastFork: forks.at(-1)?.id ?? before?.lastFork ?? (await readLastFork(query, chain)),
    }
    return { head, forks }
  }
}
