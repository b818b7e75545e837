import { setImmediate } from 'node:timers/promises'
import { Wakeup } from '../../runtime/waiting.js'
import type { FeedPosition } from '../../store/feed/cursor.js'
import type { Fork } from '../../store/forks/fork-log.js'
import type { ChainWatch } from './chain-watch.js'
import type { Outlet } from './outlet.js'

/** The server remembers each ack that it has asked for, and client 1.0.3 gives none. */
const MOST_OPEN_ACKS = 1000

/** Sends one socket's rows, and puts `fork_event` and `lib_update` in their right places among them. */
export class Sender {
  private readonly wakeup = new Wakeup()
  private readonly untoldForks: Fork[] = []
  private readonly awaitingForks: (() => void)[] = []
  /** The oldest and the newest that are yet to be told. A client that lags is told the oldest once it has passed it. */
  private untoldFinal: FeedPosition[] = []
  /** The lowest block of the rows that were sent since the last round trip. */
  private unsettled = Number.POSITIVE_INFINITY
  private openAcks = 0
  private turn = Promise.resolve()

  /** `hasSent` says whether every request has been sent all that it will be, up to a block. */
  constructor(
    readonly outlet: Outlet,
    private readonly watch: ChainWatch,
    private readonly hasSent: (block: number) => boolean,
  ) {}

  /** While this holds, no row may be sent. */
  get isHeld(): boolean {
    return this.outlet.isBehind || this.untoldForks.length > 0
  }

  /** Another request may have filled the socket again by the time that this resolves. */
  released(): Promise<void> {
    return this.outlet.isBehind ? this.outlet.drained() : new Promise((resolve) => this.awaitingForks.push(resolve))
  }

  /** One request of a socket reads history at a time. Returns a function that ends the turn. */
  takeTurn(): Promise<() => void> {
    const before = this.turn
    return new Promise((begin) => {
      this.turn = new Promise((end) => void before.then(() => begin(end)))
    })
  }

  /** Sends a message whose rows begin at a block. Returns whether the client was asked for the ack. */
  sendRows(block: number, message: object, onAck?: () => void): boolean {
    this.unsettled = Math.min(this.unsettled, block)
    const asks = onAck !== undefined && this.openAcks < MOST_OPEN_ACKS
    const acked = (): void => {
      this.openAcks--
      onAck?.()
    }
    if (asks) this.openAcks++
    this.outlet.emit('message', message, asks ? acked : undefined)
    return asks
  }

  /** No row is sent until it has been told. */
  tellFork(fork: Fork): void {
    this.untoldForks.push(fork)
    this.wakeup.notify()
  }

  tellIrreversible(block: FeedPosition): void {
    this.untoldFinal = [...this.untoldFinal.slice(0, 1), block]
    this.wakeup.notify()
  }

  /** To be called when `hasSent` may have changed. */
  noteProgress(): void {
    if (this.untoldFinal.length > 0) this.wakeup.notify()
  }

  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await this.wakeup.wait(undefined, signal)
      // The requests that one commit wakes get to move first.
      await setImmediate()
      await this.outlet.drained()
      if (this.untoldForks.length > 0) await this.sendForks()
      await this.sendIrreversible()
    }
    await this.sendForks()
  }

  private async sendForks(): Promise<void> {
    await this.settle(Number.MAX_SAFE_INTEGER)
    const chain_id = this.watch.chainId
    for (const { first, last, newId } of this.untoldForks.splice(0))
      this.outlet.emit('fork_event', { chain_id, starting_block: first, ending_block: last, new_id: newId })
    for (const resolve of this.awaitingForks.splice(0)) resolve()
  }

  private async sendIrreversible(): Promise<void> {
    const block = this.untoldFinal.findLast(({ num }) => this.hasSent(num))
    if (!block) return
    await this.settle(block.num)
    if (this.untoldForks.length > 0 || !this.hasSent(block.num)) return
    this.untoldFinal = this.untoldFinal.filter(({ num }) => num > block.num)
    this.outlet.emit('lib_update', { chain_id: this.watch.chainId, block_num: block.num, block_id: block.id })
  }

  /** Lets the client take in the rows that it was sent, before it hears what has become of their blocks. */
  private async settle(upTo: number): Promise<void> {
    if (this.unsettled > upTo) return
    this.unsettled = Number.POSITIVE_INFINITY
    await this.outlet.roundTrip()
  }
}
