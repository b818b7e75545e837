import { FeedError } from './errors.js'
import type { FeedEvent } from './events.js'
import type { FeedRequest } from './request.js'

/** What the WebSocket of browsers and that of the package ws have in common, as far as it is used here. */
export interface Socket {
  addEventListener(type: 'open', listener: () => void): void
  addEventListener(type: 'message', listener: (event: { data: unknown }) => void): void
  addEventListener(type: 'error', listener: (event: { message?: string }) => void): void
  addEventListener(type: 'close', listener: (event: { code: number; reason: string }) => void): void
  send(text: string): void
  close(): void
  /** Unlike `close`, it does not wait for an answer that may never come. */
  terminate?(): void
}

export type OpenSocket = (url: string, protocol: string) => Socket

type Arrival = FeedEvent<unknown, unknown> | FeedError
type ServerErrors = { message: string; extensions?: { code?: string } }[]
type Message =
  | { type: 'connection_ack' | 'ping' | 'pong' | 'complete' }
  | { type: 'next'; payload: { data?: { events: FeedEvent<unknown, unknown> } | null; errors?: ServerErrors } }
  | { type: 'error'; payload: ServerErrors }

const MOST_QUEUED_CHARACTERS = 4 * 1024 * 1024
const CHECKS_A_TIMEOUT = 4
const [TOO_LARGE, FORBIDDEN] = [1009, 4403]

/**
 * One subscription on a websocket of its own, in the protocol graphql-transport-ws. The client of graphql-ws is not
 * used, since it queues without bound, waits for ever on a silent socket, and cannot give up a connection attempt.
 */
export class Connection {
  /** Whether it was given up for its silence. */
  timedOut = false
  private readonly queue: { arrival: Arrival; size: number }[] = []
  private queuedSize = 0
  private wake = (): void => {}
  private isClosed = false
  private isAcknowledged = false
  private silentChecks = 0
  private readonly timer: ReturnType<typeof setInterval>
  private readonly socket: Socket

  constructor(
    open: OpenSocket,
    private readonly request: FeedRequest,
    timeoutMs: number,
  ) {
    this.socket = open(request.url.href, 'graphql-transport-ws')
    this.socket.addEventListener('open', () => this.send('connection_init', { payload: { headers: request.headers } }))
    this.socket.addEventListener('message', ({ data }) => this.receive(String(data)))
    this.socket.addEventListener('error', ({ message }) => this.onSocketError(message || 'it cannot be reached'))
    this.socket.addEventListener('close', ({ code, reason }) => this.onSocketClose(code, reason))
    this.timer = setInterval(() => this.checkSilence(timeoutMs), timeoutMs / CHECKS_A_TIMEOUT)
  }

  /** The events and the failures in their order. Those that came before the connection closed are still given. */
  async *arrivals(): AsyncGenerator<Arrival> {
    while (this.queue.length > 0 || !this.isClosed) {
      const next = this.queue.shift()
      this.queuedSize -= next?.size ?? 0
      if (next) yield next.arrival
      else
        await new Promise<void>((resolve) => {
          this.wake = resolve
        })
    }
  }

  close(): void {
    if (this.isClosed) return
    this.isClosed = true
    clearInterval(this.timer)
    this.socket.close()
    this.socket.terminate?.()
    this.wake()
  }

  private send(type: string, more: object = {}): void {
    if (!this.isClosed) this.socket.send(JSON.stringify({ type, ...more }))
  }

  private receive(text: string): void {
    this.silentChecks = 0
    try {
      this.handle(JSON.parse(text), text.length)
    } catch {
      this.fail('it sent a message that is not of the feed')
    }
  }

  private handle(message: Message, size: number): void {
    const { query, variables } = this.request
    switch (message.type) {
      case 'connection_ack':
        this.isAcknowledged = true
        this.send('subscribe', { id: 'events', payload: { query, variables } })
        break
      case 'ping':
        this.send('pong')
        break
      case 'next': {
        // The server goes on by itself after a time-out or an outage, and otherwise completes the subscription.
        const { data, errors } = message.payload
        if (errors?.length) this.enqueue(errorOf(errors), size)
        // An event with errors may lack rows, and the next would move the cursor past it.
        if (errors?.length && data?.events) this.close()
        else if (data?.events.cursor) this.enqueue(data.events, size)
        else if (!errors?.length) this.fail('it sent a result with no event')
        break
      }
      case 'error':
        this.enqueue(errorOf(message.payload), size)
        this.close()
        break
      case 'complete':
        this.fail('it ended the subscription')
    }
  }

  /** A browser cannot pause a websocket. So one that is too far ahead is closed, and the rest is asked for later. */
  private enqueue(arrival: Arrival, size = 0): void {
    if (this.isClosed) return
    this.queue.push({ arrival, size })
    this.queuedSize += size
    if (this.queue.length > 1 && this.queuedSize > MOST_QUEUED_CHARACTERS) this.close()
    this.wake()
  }

  /** It counts checks and not time, since a busy or sleeping page has had no chance to hear anything. */
  private checkSilence(timeoutMs: number): void {
    if (++this.silentChecks > CHECKS_A_TIMEOUT) {
      this.timedOut = true
      this.fail(`it has been silent for ${timeoutMs} ms`)
    } else if (this.silentChecks === 2 && this.isAcknowledged) this.send('ping')
  }

  /** Only Node tells the cause. A browser hides it from the page. */
  private onSocketError(cause: string): void {
    this.fail(cause, /^Unexpected server response: 40[13]$/.test(cause) ? 'access-denied' : undefined)
  }

  private onSocketClose(code: number, reason: string): void {
    if (code === FORBIDDEN)
      this.fail('the key or secret is missing, wrong, revoked or for another origin', 'access-denied')
    else if (code === TOO_LARGE) this.fail('the filters are larger than its MAX_BODY_BYTES', 'body-too-large')
    else this.fail(`it was closed with code ${code}${reason && ` (${reason})`}`)
  }

  private fail(cause: string, code = 'disconnected'): void {
    this.enqueue(new FeedError(code, `the connection to ${this.request.url.host} failed: ${cause}`))
    this.close()
  }
}

function errorOf(errors: ServerErrors): FeedError {
  return new FeedError(errors[0]?.extensions?.code ?? 'unexpected', errors.map(({ message }) => message).join('; '))
}
