import type { Logger } from 'pino'
import { DEV_CHAIN_ID } from '../devchain/dev-chain.js'
import type { ReadPool } from '../postgres/read-pool.js'
import { type ChainId, readChainIds } from '../store/catalog/chain-ids.js'
import type { Shown } from './sql/chain-filter.js'

/**
 * Keeps made-up rows apart from real ones. `npm start` and a user's own chain share one database, so a server of
 * the simulated chain shows that alone, and any other server shows every chain but the simulated one. Only a server
 * with no node, on a database with no real chain, has nothing to keep the simulated chain apart from, and shows it.
 *
 * The chains are compiled into each statement as values, which lets Postgres pass over whole partitions, and costs
 * nothing where none is left out. So what is running must be compiled again when they change.
 */
export class ShownChains {
  private shown: Shown
  private isKnown = false
  private readonly listeners = new Set<() => void>()

  constructor(
    private readonly pool: ReadPool,
    private readonly server: { chain: string; hasNode: boolean },
    private readonly log: Logger,
  ) {}

  async update(): Promise<void> {
    this.take(await this.read())
  }

  /** To be awaited before each read, since the server may have started while Postgres was away. */
  async known(signal?: AbortSignal): Promise<void> {
    if (this.isKnown) return
    const stored = await this.read(signal)
    if (!this.isKnown) this.take(stored)
  }

  /** Compiles at once. The function that it returns gives the result, which is compiled again if it is outdated. */
  compiled<Result>(compile: (shown: Shown) => Result): () => Result {
    let last = { shown: this.shown, result: compile(this.shown) }
    return () => {
      if (last.shown !== this.shown) last = { shown: this.shown, result: compile(this.shown) }
      return last.result
    }
  }

  /** Returns the function that stops listening. */
  onChange(listener: () => void): () => void {
    this.listeners.add(listener)
    return () => this.listeners.delete(listener)
  }

  private read(signal?: AbortSignal): Promise<ChainId[]> {
    return this.pool.readCurrent(readChainIds, signal)
  }

  private take(stored: ChainId[]): void {
    const names = stored.map(({ chain_name }) => chain_name)
    const simulated = stored.filter(({ chain_id }) => chain_id === DEV_CHAIN_ID).map(({ chain_name }) => chain_name)
    const { chain: own, hasNode } = this.server
    const expectsRealRows = hasNode || names.length > simulated.length
    const leftOut = simulated.includes(own) ? names.filter((name) => name !== own) : expectsRealRows ? simulated : []
    const kept = new Set([own, ...names.filter((name) => !leftOut.includes(name))])
    const shown = leftOut.length > 0 ? [...kept] : undefined
    this.isKnown = true
    if (JSON.stringify(shown) === JSON.stringify(this.shown)) return
    this.shown = shown
    if (shown)
      this.log.info(`simulated and real rows are kept apart: GraphQL gives ${leftOut.join(', ')} only where named`)
    for (const listener of this.listeners) listener()
  }
}
