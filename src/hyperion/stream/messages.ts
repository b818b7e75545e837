import { Wakeup } from '../../runtime/waiting.js'
import type { Total } from '../history/total.js'
import type { Item } from './items.js'
import type { Sender } from './sender.js'

export const BATCH_ROWS = 500
const ACK_PATIENCE_MS = 30_000

/**
 * Writes one request's `message` events. A live one names it in `targets` and any other in `reqUUID`, since client 3.6
 * takes a message twice if it has both. `block` is one at or under that of the first row.
 */
export class Messages {
  /** The rows that the filters have dropped since the last batch. */
  private filtered = 0
  /** Client 1.0.3 acks no batch, and 3.6 only for a user who iterates. So a replay waits only for one that has. */
  private isAcking = false
  private awaited: object | undefined
  private readonly answered = new Wakeup()

  constructor(
    private readonly id: string,
    private readonly type: string,
    private readonly sender: Sender,
    private readonly signal: AbortSignal,
  ) {}

  beginHistory(first_block: number, { value, relation }: Total): void {
    this.sendMark({ type: 'trace_init', first_block, results: value, relation })
  }

  endHistory(lastBlock: number): void {
    if (this.filtered > 0) this.sendMark({ type: this.type, messages: [], filtered: this.filtered })
    this.filtered = 0
    this.sendMark({ type: 'history_end', message: { lastBlock } })
  }

  sendHistory(block: number, items: Item[], filtered: number): void {
    this.filtered += filtered
    for (let at = 0; at < items.length; at += BATCH_ROWS) {
      const messages = items.slice(at, at + BATCH_ROWS).map(({ value }) => value)
      const batch = { type: this.type, mode: 'history', reqUUID: this.id, messages, filtered: this.filtered }
      this.filtered = 0
      const [token, onAck] = this.expectAck()
      this.awaited = this.sender.sendRows(block, batch, onAck) ? token : undefined
    }
  }

  sendLive(block: number, items: Item[]): void {
    for (const { text } of items)
      this.sender.sendRows(block, { type: this.type, mode: 'live', targets: [this.id], message: text })
  }

  /** Resolves when a client that acks has acked the last batch. One that has stopped is no longer waited for. */
  async acked(): Promise<void> {
    const deadline = performance.now() + ACK_PATIENCE_MS
    while (this.isAcking && this.awaited && !this.signal.aborted) {
      await this.answered.wait(deadline - performance.now(), this.signal)
      if (performance.now() >= deadline) this.isAcking = false
    }
  }

  /** The callback is made apart from its batch, which it would otherwise keep in memory for as long as it waits. */
  private expectAck(): [token: object, onAck: () => void] {
    const token = {}
    const onAck = (): void => {
      this.isAcking = true
      if (this.awaited === token) this.awaited = undefined
      this.answered.notify()
    }
    return [token, onAck]
  }

  private sendMark(mark: object): void {
    if (!this.signal.aborted) this.sender.outlet.emit('message', { ...mark, mode: 'history', reqUUID: this.id })
  }
}
