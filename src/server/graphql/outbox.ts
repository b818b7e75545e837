import type { Duplex } from 'node:stream'
import type { WebSocket } from 'ws'
import { frameHeader, joinedFrames, lengthOf, type Pieces } from './frames.js'

const BACKLOG_BYTES = 256 * 1024
/** A longer result is not copied, since thousands of sockets may share it. */
const LONGEST_COPIED = 4096
const MOST_GATHERED_BYTES = 64 * 1024
const CLOSING_BRACE = Buffer.from('}')

/**
 * Writes results to one websocket. While the client is behind, each subscription keeps only its latest.
 * It makes their frames itself, because ws would copy each shared result and write it in two pieces. That is safe
 * while compression is off: ws then holds nothing back, so its own frames and these stay whole and in order.
 */
export class Outbox {
  private readonly waiting = new Map<Buffer, Buffer>()
  private readonly sent = new WeakMap<Buffer, Buffer>()
  private readonly drained: (() => void)[] = []
  private gathered: Pieces[] = []
  private gatheredBytes = 0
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

  /** `prefix` is the start of the message, and stands for its subscription. */
  offer(prefix: Buffer, result: Buffer): void {
    if (this.isBehind) {
      // A result that has come back to the one last sent is no news.
      if (this.sent.get(prefix)?.equals(result)) this.waiting.delete(prefix)
      else this.waiting.set(prefix, result)
      return
    }
    this.sent.set(prefix, result)
    this.write(prefix, result)
  }

  /** For the protocol's own messages. */
  sendText(message: string): void {
    this.flush()
    this.socket.send(message)
    this.checkBacklog()
  }

  discard(prefix: Buffer): void {
    this.waiting.delete(prefix)
  }

  /** For results that must all arrive: resolves when the client can take the next. */
  async send(prefix: Buffer, result: Buffer): Promise<void> {
    this.write(prefix, result)
    if (this.isBehind) await new Promise<void>((resolve) => this.drained.push(resolve))
  }

  /** The short results that one commit brings a client leave in one write. */
  private write(prefix: Buffer, result: Buffer): void {
    const message = [prefix, result, CLOSING_BRACE]
    if (result.length > LONGEST_COPIED) {
      this.flush()
      this.transmit([frameHeader(message), ...message])
      return
    }
    if (this.gathered.push(message) === 1) process.nextTick(() => this.flush())
    this.gatheredBytes += lengthOf(message)
    if (this.gatheredBytes > MOST_GATHERED_BYTES) this.flush()
  }

  private flush(): void {
    if (this.gathered.length === 0) return
    const frames = joinedFrames(this.gathered)
    this.gathered = []
    this.gatheredBytes = 0
    this.transmit([frames])
  }

  private transmit(chunks: Buffer[]): void {
    if (this.socket.readyState !== this.socket.OPEN || !this.transport.writable) return
    this.transport.cork()
    for (const chunk of chunks) this.transport.write(chunk)
    this.transport.uncork()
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
    for (const [prefix, result] of [...this.waiting]) {
      this.waiting.delete(prefix)
      this.offer(prefix, result)
    }
    for (const resolve of this.drained.splice(0)) resolve()
  }
}
