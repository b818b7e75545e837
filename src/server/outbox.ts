import type { Duplex } from 'node:stream'
import type { WebSocket } from 'ws'

const BACKLOG_BYTES = 256 * 1024
const CLOSING_BRACE = Buffer.from('}')

/** Writes results to one websocket. While the client is behind, each subscription keeps only its latest. */
export class Outbox {
  private readonly waiting = new Map<Buffer, Buffer>()
  private readonly sent = new WeakMap<Buffer, Buffer>()
  private readonly drained: (() => void)[] = []
  private corked = false
  private slow: NodeJS.Timeout | undefined

  constructor(
    private readonly socket: WebSocket,
    private readonly transport: Duplex,
    private readonly slowMs: number,
  ) {
    transport.on('drain', () => this.resume()).on('close', () => this.resume())
    socket.on('ping', () => this.checkBacklog())
  }

  private get isBehind(): boolean {
    return this.slow !== undefined
  }

  /** `opening` is the start of the message, and stands for its subscription. */
  offer(opening: Buffer, result: Buffer): void {
    if (this.isBehind) {
      // A result that has come back to the one last sent is no news.
      if (this.sent.get(opening)?.equals(result)) this.waiting.delete(opening)
      else this.waiting.set(opening, result)
      return
    }
    this.sent.set(opening, result)
    this.write(opening, result)
  }

  /** For the protocol's own messages. */
  say(message: string): void {
    this.socket.send(message)
    this.checkBacklog()
  }

  withdraw(opening: Buffer): void {
    this.waiting.delete(opening)
  }

  /** For results that must all arrive: resolves when the client can take the next. */
  async send(opening: Buffer, result: Buffer): Promise<void> {
    this.write(opening, result)
    if (this.isBehind) await new Promise<void>((resolve) => this.drained.push(resolve))
  }

  /** All that one commit brings a client leaves in one write. */
  private write(opening: Buffer, result: Buffer): void {
    if (this.transport.destroyed) return
    if (!this.corked) {
      this.corked = true
      this.transport.cork()
      process.nextTick(() => {
        this.corked = false
        this.transport.uncork()
      })
    }
    this.socket.send(Buffer.concat([opening, result, CLOSING_BRACE]), { binary: false })
    this.checkBacklog()
  }

  /** A client that is behind is not read from, or the answers to its messages would pile up. */
  private checkBacklog(): void {
    if (this.isBehind || this.transport.writableLength <= BACKLOG_BYTES) return
    this.slow = setTimeout(() => this.socket.terminate(), this.slowMs)
    this.socket.pause()
  }

  private resume(): void {
    clearTimeout(this.slow)
    this.slow = undefined
    this.socket.resume()
    for (const [opening, result] of [...this.waiting]) {
      this.waiting.delete(opening)
      this.offer(opening, result)
    }
    for (const resolve of this.drained.splice(0)) resolve()
  }
}
