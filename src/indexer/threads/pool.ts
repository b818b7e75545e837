import { Worker } from 'node:worker_threads'
import type { Logger } from 'pino'
import { messageOf } from '../../runtime/errors.js'
import type { DecoderOptions } from '../block-decoder.js'
import type { Answer, BlockToDecode, Order, TaughtAbi } from './messages.js'

interface Thread {
  worker: Worker
  /** In the order in which it answers. */
  waiting: ((answer: Answer) => void)[]
}

/** Threads are slow to start and to warm up, so they wait this long for the next range. */
const LINGER_MS = 10_000

/** The decoding threads of a chain. They run only while some session uses them. */
export class ThreadPool {
  private threads: Thread[] = []
  private readonly sessions = new Set<number>()
  private lastSession = 0
  private lingering: NodeJS.Timeout | undefined

  constructor(
    readonly size: number,
    private readonly log: Logger,
  ) {}

  /** Returns the session's number. */
  open(options: DecoderOptions): number {
    clearTimeout(this.lingering)
    if (this.sessions.size === 0) while (this.threads.length < this.size) this.threads.push(this.start())
    for (const { worker } of this.threads) worker.ref()
    const session = ++this.lastSession
    this.sessions.add(session)
    this.tellAll({ kind: 'open', session, options })
    return session
  }

  teach(session: number, abis: TaughtAbi[]): void {
    this.tellAll({ kind: 'learn', session, abis })
  }

  /** The block's bytes move to the thread. */
  decode(session: number, block: BlockToDecode): Promise<Answer> {
    const [thread] = this.threads.toSorted((a, b) => a.waiting.length - b.waiting.length)
    if (!thread) return Promise.resolve(undefined)
    const moved = [block.traces, block.deltas].flatMap((bytes) => (bytes ? [bytes.buffer as ArrayBuffer] : []))
    thread.worker.postMessage({ kind: 'decode', session, block } satisfies Order, moved)
    return new Promise((resolve) => thread.waiting.push(resolve))
  }

  close(session: number): void {
    this.tellAll({ kind: 'close', session })
    this.sessions.delete(session)
    if (this.sessions.size > 0) return
    for (const { worker } of this.threads) worker.unref()
    this.lingering = setTimeout(() => {
      for (const { worker } of this.threads.splice(0)) void worker.terminate()
    }, LINGER_MS).unref()
  }

  private tellAll(order: Order): void {
    for (const { worker } of this.threads) worker.postMessage(order)
  }

  private start(): Thread {
    const thread: Thread = { worker: new Worker(new URL('./thread.js', import.meta.url)), waiting: [] }
    thread.worker
      .on('message', (answer: Answer) => thread.waiting.shift()?.(answer))
      .on('error', (error) => this.log.warn(`a decoding thread has failed, and others take over: ${messageOf(error)}`))
      .on('exit', () => {
        this.threads = this.threads.filter((other) => other !== thread)
        for (const resolve of thread.waiting.splice(0)) resolve(undefined)
      })
    return thread
  }
}
