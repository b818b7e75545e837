import { setMaxListeners } from 'node:events'
import { toRefusal } from '../../graphql/failures.js'
import { Refusal } from '../../runtime/refusal.js'
import { sleep } from '../../runtime/waiting.js'
import type { FeedPosition } from '../../store/feed/cursor.js'
import type { Fork } from '../../store/forks/fork-log.js'
import { Context, type Services } from '../api/context.js'
import { badParameter, quoted, text } from '../api/parameters.js'
import type { Stored } from '../api/stored.js'
import type { ChainListener, Head } from './chain-watch.js'
import { Follower } from './follower.js'
import { ACTIONS, DELTAS, type Kind } from './kinds.js'
import type { Outlet } from './outlet.js'
import { type Plan, planRequest, type Sources } from './plan.js'
import { type Fields, isObject, readField } from './request.js'
import { Sender } from './sender.js'

export type Reply = (answer: object) => void

/** Who is connected, and their limits. */
export interface Caller {
  /** Whose reads count together. */
  id: string
  mostRequests: number
  /** Counts a request against the rate, or refuses it. */
  charge(): void
  subscriptions: { inc(): void; dec(): void }
}

interface Running {
  plan: Plan
  follower: Follower
  ending: AbortController
}

const KINDS = new Map(Object.entries({ action_stream_request: ACTIONS, delta_stream_request: DELTAS }))
const HANDSHAKE_PATIENCE_MS = 3000
const RESUME_PAUSE_MS = 100
const LONGEST_MESSAGE = 1000

/** One socket's requests. */
export class Session implements ChainListener {
  private readonly requests = new Map<string, Running>()
  private readonly closing = new AbortController()
  private readonly sender: Sender
  private readonly greeted: Promise<void>
  /** How many requests are yet to be acked. */
  private opening = 0
  private isResumed = false

  constructor(
    private readonly services: Services,
    private readonly sources: Sources,
    private readonly outlet: Outlet,
    private readonly caller: Caller,
  ) {
    setMaxListeners(0, this.closing.signal)
    this.onClose(sources.watch.listen(this))
    this.sender = new Sender(outlet, sources.watch, (block) => this.hasSent(block))
    void this.sender.run(this.closing.signal)
    this.greeted = this.greet()
  }

  onClose(listener: () => void): void {
    this.closing.signal.addEventListener('abort', listener)
  }

  close(): void {
    this.closing.abort()
    for (const id of this.requests.keys()) this.end(id)
  }

  /** Tells the client why, and hangs up. */
  refuse(refusal: Refusal, reqUUID?: string): void {
    this.outlet.emit('error', { ...this.errorOf(refusal), reqUUID })
    // Client 3.6 listens for no error, and prints a status that it does not know.
    this.outlet.emit('status', refusal.message)
    this.close()
    this.outlet.disconnect()
  }

  /** An event from the client. If it wants no ack, a refusal comes as an `error` event. */
  receive(event: string, payload: unknown, reply?: Reply): void {
    this.handle(event, isObject(payload) ? payload : undefined, (answer) => reply?.(answer)).catch((error) => {
      if (this.closing.signal.aborted) return
      if (reply) reply(this.errorOf(error))
      else this.outlet.emit('error', this.errorOf(error))
    })
  }

  onFork(fork: Fork): void {
    this.sender.tellFork(fork)
    for (const { follower } of this.requests.values()) follower.onFork(fork.first)
  }

  onIrreversible(block: FeedPosition): void {
    this.sender.tellIrreversible(block)
    for (const { follower } of this.requests.values()) follower.onIrreversible()
  }

  /** One for each present request. A request whose entry has gone would otherwise fall silent. */
  whitelistChecks(): ((stored: Stored) => void)[] {
    return [...this.requests].map(([id, { plan }]) => (stored) => {
      try {
        if (this.requests.has(id)) plan.requireWhitelisted(stored)
      } catch (error) {
        this.refuse(toRefusal(error, this.services.log), id)
      }
    })
  }

  private hasSent(block: number): boolean {
    return this.opening === 0 && [...this.requests.values()].every(({ follower }) => follower.hasSent(block))
  }

  private async greet(): Promise<void> {
    const { watch, feed } = this.sources
    // A failure is the watch's to report, and the first request is refused with it.
    const read = watch.refresh().catch(() => {})
    if (watch.chainId === null) await Promise.race([read, sleep(HANDSHAKE_PATIENCE_MS, this.closing.signal)])
    this.outlet.emit('handshake', { chain: feed.chain, chain_id: watch.chainId })
  }

  private async handle(event: string, fields: Fields | undefined, reply: Reply): Promise<void> {
    const kind = KINDS.get(event)
    if (!kind && event !== 'cancel_stream_request' && event !== 'reconnect')
      throw new Refusal('not-found', `there is no event ${quoted(event)}: send ${[...KINDS.keys()].join(' or ')}`)
    if (!fields) throw badParameter(event, 'must come with an object')
    if (kind) return this.open(kind, fields, reply)
    if (event === 'reconnect') return this.resume(readField('last_id', fields.last_id, text('')), reply)
    const reqUUID = readField('reqUUID', fields.reqUUID, text('')) ?? ''
    if (!this.end(reqUUID))
      throw badParameter('reqUUID', `is ${quoted(reqUUID)}, which is no request of this socket, or one that has ended`)
    reply({ status: 'OK', reqUUID })
  }

  private async open(kind: Kind, fields: Fields, reply: Reply): Promise<void> {
    const { sources, caller, closing, isResumed } = this
    if (this.requests.size + this.opening >= caller.mostRequests)
      throw new Refusal(
        'subscription-limit-exceeded',
        `a connection may have ${caller.mostRequests} requests (MAX_SUBSCRIPTIONS)`,
      )
    caller.charge()
    this.opening++
    try {
      const context = new Context(this.services, caller.id, closing.signal)
      await this.greeted
      const plan = await planRequest(kind, fields, { sources, context, isResumed })
      const { head } = sources.watch
      if (!head) throw new Refusal('not-ready', `the blocks of ${sources.feed.chain} are gone from the database`)
      if (!closing.signal.aborted) reply(this.start(plan, head))
    } finally {
      this.opening--
      this.sender.noteProgress()
    }
  }

  /** Returns the ack. */
  private start(plan: Plan, head: Head): object {
    const { sources, sender, isResumed } = this
    const ending = new AbortController()
    const onDelay = (cause: unknown): void =>
      this.outlet.emit('error', { ...this.errorOf(cause), reqUUID, retrying: true })
    const follower = new Follower({ plan, sources, sender, isResumed, onDelay }, head, ending.signal)
    const reqUUID = follower.id
    this.requests.set(reqUUID, { plan, follower, ending })
    this.caller.subscriptions.inc()
    follower.run().then(
      () => this.end(reqUUID),
      // If the socket went on, its lib_update would call blocks final whose rows the client never got.
      (error) => ending.signal.aborted || this.refuse(toRefusal(error, this.services.log), reqUUID),
    )
    return { status: 'OK', reqUUID, currentBlockNum: head.tip.num }
  }

  /** False if there is no such request. */
  private end(id: string): boolean {
    this.requests.get(id)?.ending.abort()
    if (!this.requests.delete(id)) return false
    this.caller.subscriptions.dec()
    this.sender.noteProgress()
    return true
  }

  /**
   * Nothing is kept of an earlier connection, so the client is told to ask again. Client 3.6 may have begun to by
   * itself, and would then get those rows twice. So this waits until it has done, and ends what it has asked for.
   */
  private async resume(last_id: string | undefined, reply: Reply): Promise<void> {
    reply({ status: 'OK' })
    if (this.isResumed) return
    this.isResumed = true
    const { signal } = this.closing
    const deadline = performance.now() + this.services.settings.STATEMENT_TIMEOUT_MS
    for (let known = -1; known !== this.requests.size || this.opening > 0; ) {
      if (signal.aborted || performance.now() > deadline) break
      known = this.requests.size
      await sleep(RESUME_PAUSE_MS, signal)
      await this.outlet.roundTrip()
    }
    for (const id of this.requests.keys()) this.end(id)
    await this.outlet.roundTrip()
    this.outlet.emit('resend_requests', { last_id })
  }

  /** Older clients read `error`. */
  private errorOf(error: unknown): object {
    const refusal = toRefusal(error, this.services.log)
    const message = refusal.message.slice(0, LONGEST_MESSAGE)
    return { status: 'ERROR', code: refusal.code, message, error: message }
  }
}
