import type { IncomingMessage } from 'node:http'
import type { Duplex } from 'node:stream'
import type { Socket } from 'socket.io'
import type { WebSocket } from 'ws'
import { Wakeup } from '../../runtime/waiting.js'

export type Connection = Socket['conn']

const BACKLOG_BYTES = 256 * 1024
const ROUND_TRIP_MS = 1000

/**
 * Watches how much of one socket.io connection's output is unsent. socket.io has no back-pressure: it queues all that
 * it is given while a write is under way. So this counts that queue, and adds what the TCP socket holds.
 */
export class Line {
  readonly websocket: WebSocket
  private readonly transport: Duplex
  private queuedBytes = 0
  private slow: NodeJS.Timeout | undefined
  private readonly awaitingDrain: (() => void)[] = []
  private readonly changed = new Wakeup()
  private readonly closed = new AbortController()
  private trips = { last: Promise.resolve(), next: undefined as Promise<void> | undefined, sent: 0, answered: 0 }

  constructor(
    connection: Connection,
    private readonly slowMs: number,
  ) {
    const { websocket, socket } = connection.request as IncomingMessage & { websocket: WebSocket }
    ;[this.websocket, this.transport] = [websocket, socket]
    connection.on('packetCreate', ({ data }: { data?: string }) => {
      this.queuedBytes += data?.length ?? 1
      this.check()
    })
    // These two come before and after the queue is handed to the websocket, so that it leaves in one write.
    connection.on('flush', () => socket.cork())
    connection.on('drain', () => {
      socket.uncork()
      this.queuedBytes = 0
      this.check()
    })
    connection.once('close', () => {
      // A close waits for what is unsent, which such a client would never read.
      if (this.isBehind) websocket.terminate()
      this.closed.abort()
      this.check()
    })
    socket.on('drain', () => this.check())
    websocket.on('ping', () => this.check())
    websocket.on('pong', (data) => {
      this.trips.answered = Number(String(data))
      this.changed.notify()
    })
  }

  get isBehind(): boolean {
    return this.slow !== undefined
  }

  async drained(): Promise<void> {
    if (this.isBehind) await new Promise<void>((resolve) => this.awaitingDrain.push(resolve))
  }

  /** Those who ask while one is under way share the next. */
  roundTrip(): Promise<void> {
    const { trips } = this
    trips.next ??= trips.last.then(() => {
      trips.next = undefined
      return this.ping()
    })
    trips.last = trips.next
    return trips.next
  }

  /** A client's websocket answers a ping by itself, once it has read all that came before. */
  private async ping(): Promise<void> {
    const { trips, closed } = this
    await this.drained()
    const deadline = performance.now() + ROUND_TRIP_MS
    const until = async (holds: () => boolean): Promise<void> => {
      while (!holds() && !closed.signal.aborted && performance.now() < deadline)
        await this.changed.wait(deadline - performance.now(), closed.signal)
    }
    await until(() => this.queuedBytes === 0)
    this.websocket.ping(String(++trips.sent))
    await until(() => trips.answered === trips.sent)
  }

  /** A client that is behind is not read from, or the answers to its messages would pile up. */
  private check(): void {
    if (this.queuedBytes === 0) this.changed.notify()
    const isBehind = !this.closed.signal.aborted && this.queuedBytes + this.transport.writableLength > BACKLOG_BYTES
    if (isBehind === this.isBehind) return
    if (isBehind) {
      this.slow = setTimeout(() => this.websocket.terminate(), this.slowMs)
      this.websocket.pause()
      return
    }
    clearTimeout(this.slow)
    this.slow = undefined
    this.websocket.resume()
    for (const resolve of this.awaitingDrain.splice(0)) resolve()
  }
}
