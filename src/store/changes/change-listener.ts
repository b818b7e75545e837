import { randomUUID } from 'node:crypto'
import type pg from 'pg'
import type { Logger } from 'pino'
import { openPool } from '../../postgres/pools.js'
import { messageWithAdvice } from '../../runtime/advice.js'
import { Backoff, sleep, Wakeup } from '../../runtime/waiting.js'
import { CHANGES_CHANNEL, type Change } from './changes.js'

/** 'everything': announcements may have been missed. */
export type OnChange = (change: Change | 'everything') => void

export interface ListenerOptions {
  url: string
  log: Logger
  /** How often it proves that it can still hear. */
  probeEveryMs?: number
}

/** While it cannot hear, it reports 'everything' this often, so that its subscribers fall back to polling. */
const DEAF_POLL_MS = 1000
const ECHO_PATIENCE_MS = 2000

/**
 * Hears what commits announce. LISTEN can go deaf without an error, and does not pass a transaction pooler,
 * so a second connection keeps sending it a word that must come back.
 */
export class ChangeListener {
  /** Whether announcements are known to arrive. Nothing may be cached while they are not. */
  hears = false
  /** Why it cannot hear, while it cannot. */
  failure: unknown
  private readonly subscribers = new Set<OnChange>()
  private readonly closing = new AbortController()
  private readonly pool: pg.Pool
  private running: Promise<unknown> | undefined

  constructor(private readonly options: ListenerOptions) {
    this.pool = openPool({
      connectionString: options.url,
      application_name: 'shipgraph listener',
      connectionTimeoutMillis: 5000,
      query_timeout: 5000,
    })
  }

  /** It connects for its first subscriber. Returns the function that unsubscribes. */
  subscribe(onChange: OnChange): () => void {
    this.subscribers.add(onChange)
    this.running ??= Promise.all([this.listen(), this.pollWhileDeaf()])
    return () => this.subscribers.delete(onChange)
  }

  async close(): Promise<void> {
    this.closing.abort()
    await this.running
  }

  private tell(change: Change | 'everything'): void {
    for (const subscriber of this.subscribers) subscriber(change)
  }

  private async pollWhileDeaf(): Promise<void> {
    for (const { signal } = this.closing; !signal.aborted; ) {
      await sleep(DEAF_POLL_MS, signal)
      if (!this.hears && !signal.aborted) this.tell('everything')
    }
  }

  private async listen(): Promise<void> {
    const { signal } = this.closing
    const backoff = new Backoff(100, 10_000)
    for (let warned = false; !signal.aborted; await backoff.wait(signal)) {
      const failure = await this.listenUntilDeaf().catch((error) => error)
      if (this.hears) backoff.reset()
      if ((this.hears || !warned) && !signal.aborted)
        this.options.log.warn(`commits cannot be heard, so they are polled for: ${messageWithAdvice(failure)}`)
      if (!signal.aborted) this.failure = failure
      warned = true
      this.hears = false
    }
  }

  private async listenUntilDeaf(): Promise<void> {
    const { probeEveryMs = 3000 } = this.options
    const { signal } = this.closing
    const echo = `echo_${randomUUID().replaceAll('-', '')}`
    const wakeup = new Wakeup()
    let [failure, echoed]: [Error | undefined, boolean] = [undefined, false]
    const fail = (error: Error): void => {
      failure ??= error
      wakeup.notify()
    }
    const clients: pg.PoolClient[] = []
    const connect = async (): Promise<pg.PoolClient> => {
      const client = await this.pool.connect()
      clients.push(client)
      return client.on('error', fail)
    }
    try {
      const [listener, prober] = [await connect(), await connect()]
      listener.on('notification', ({ channel, payload }) => {
        if (channel === CHANGES_CHANNEL) return this.tell(parse(payload))
        echoed = true
        wakeup.notify()
      })
      await listener.query(`LISTEN ${CHANGES_CHANNEL}; LISTEN ${echo}`)
      while (!signal.aborted) {
        echoed = false
        await prober.query(`NOTIFY ${echo}`)
        await wakeup.wait(ECHO_PATIENCE_MS, signal)
        // After a busy spell of this process, the timer fires before the socket is read.
        if (!echoed && !failure) await wakeup.wait(100, signal)
        if (!echoed) throw failure ?? new Error('LISTEN hears nothing (behind a transaction pooler, set PG_LISTEN_URL)')
        if (!this.hears) {
          this.hears = true
          this.failure = undefined
          this.tell('everything')
        }
        await wakeup.wait(probeEveryMs, signal)
        if (failure) throw failure
      }
    } finally {
      for (const client of clients) client.release(true)
    }
  }
}

const isBlock = (num: number): boolean => Number.isInteger(num) && num >= 0 && num < 2 ** 31

/** Anybody who can connect can also NOTIFY. */
function parse(payload = ''): Change | 'everything' {
  try {
    const change: Change = JSON.parse(payload)
    const { relations = [], actions = [], rows = [], where } = change
    const ranges = where ? [where.written, where.finalized ?? where.written] : []
    const isSound =
      [relations, actions, rows, ...actions, ...rows].every(Array.isArray) &&
      ranges.every(({ first, last }) => isBlock(first) && isBlock(last))
    return isSound ? change : 'everything'
  } catch {
    return 'everything'
  }
}
