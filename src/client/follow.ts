// The event feed as one unbroken sequence, over as many connections as it takes.
//
// The problem: a GraphQL client subscribes again with its first arguments, and so repeats or loses events.
//
// The idea: each connection asks for what comes after the last event that the consumer has handled. A new one is opened
// only when all that the old one received has been handled. The server's first answer marks where it starts, so a
// reader that begins at the head has a cursor before it has an event.
//
// What must stay true: the cursor moves only when the consumer comes back for the next event.
import { Connection, type OpenSocket } from './connection.js'
import { FeedError } from './errors.js'
import type { FeedEvent } from './events.js'
import type { FollowOptions } from './options.js'
import { type FeedRequest, requestFor } from './request.js'

type Events = AsyncGenerator<FeedEvent<unknown, unknown>, void, undefined>

const [FIRST_PAUSE_MS, LONGEST_PAUSE_MS] = [200, 5000]
const TIMEOUT_MS = 10_000
/** A large event on a slow line looks like silence. So the time-out doubles until an event gets through. */
const MOST_DOUBLINGS = 5

export class Follower {
  private readonly request: FeedRequest
  private readonly timeoutMs: number
  private cursor: string | undefined
  private isConnected = false
  private warned: string | undefined
  /** Both count from the last event. */
  private failures = 0
  private timeouts = 0

  constructor(
    private readonly open: OpenSocket,
    private readonly options: FollowOptions,
  ) {
    this.request = requestFor(options)
    this.timeoutMs = options.timeoutMs ?? TIMEOUT_MS
    if (!(this.timeoutMs > 0)) throw new TypeError('followEvents needs a timeoutMs above 0')
  }

  async *events(): Events {
    const { cursorStore, after, signal } = this.options
    this.cursor = (await cursorStore?.load()) || after || undefined
    while (!signal?.aborted) {
      const variables = { ...this.request.variables, after: this.cursor }
      const timeoutMs = Math.min(this.timeoutMs * 2 ** Math.min(this.timeouts, MOST_DOUBLINGS), 2 ** 31)
      const connection = new Connection(this.open, { ...this.request, variables }, timeoutMs)
      const close = (): void => connection.close()
      signal?.addEventListener('abort', close)
      try {
        yield* this.read(connection)
      } finally {
        signal?.removeEventListener('abort', close)
        close()
      }
      if (connection.timedOut) this.timeouts++
      if (this.failures > 0) await this.pause()
    }
  }

  private async *read(connection: Connection): Events {
    const { signal, fromBlock } = this.options
    let isFirst = true
    for await (const arrival of connection.arrivals()) {
      if (signal?.aborted) return
      if (arrival instanceof FeedError) {
        this.report(arrival)
        continue
      }
      // An undo takes the place of the mark, if a fork has dropped the cursor's block.
      const isMark = isFirst && arrival.type === 'block'
      isFirst = false
      if (isMark && !this.cursor && typeof fromBlock !== 'number') await this.moveTo(arrival.cursor)
      this.noteConnected()
      if (isMark) continue
      this.failures = this.timeouts = 0
      yield arrival
      await this.moveTo(arrival.cursor)
    }
  }

  private async moveTo(cursor: string): Promise<void> {
    this.cursor = cursor
    await this.options.cursorStore?.save(cursor)
  }

  private noteConnected(): void {
    if (this.isConnected) return
    this.isConnected = true
    this.warned = undefined
    this.options.onConnect?.()
  }

  private report(error: FeedError): void {
    if (error.isLasting) throw error
    this.isConnected = false
    this.failures++
    if (this.options.onError) this.options.onError(error)
    else if (error.message !== this.warned) console.warn(`shipgraph: ${error.message}; trying again`)
    this.warned = error.message
  }

  /** Its length is partly random, so that the clients of a server that restarts do not all return at once. */
  private pause(): Promise<void> {
    const { signal } = this.options
    const longest = Math.min(FIRST_PAUSE_MS * 2 ** (this.failures - 1), LONGEST_PAUSE_MS)
    return new Promise((resolve) => {
      const end = (): void => {
        clearTimeout(timer)
        signal?.removeEventListener('abort', end)
        resolve()
      }
      const timer = setTimeout(end, signal?.aborted ? 0 : (longest * (1 + Math.random())) / 2)
      signal?.addEventListener('abort', end)
    })
  }
}
