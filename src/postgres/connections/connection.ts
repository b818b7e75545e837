import { randomBytes } from 'node:crypto'
import type { Socket } from 'node:net'
import pg from 'pg'
import { withAdvice } from '../../runtime/problems.js'
import { privilegeAdvice, tlsAdvice } from './advice.js'
import { isWorkerAway, WORKER_ADVICE, withoutGuesses } from './lost-workers.js'
import { inspectSession, type SessionInfo, withLocalSettings } from './session-settings.js'

export interface ConnectionOptions extends pg.ClientConfig {
  /** Leave the role's search_path as it is, if `public` is on it. A plugin may have its tables there. */
  keepsSearchPath?: boolean
}

/** How to find a connection's server process in pg_stat_activity. */
export type Backend = { pid: number; started: string | null } | { tag: string }

type Statement = pg.QueryConfig & Partial<pg.Submittable>
type Callback = (error: Error | null, result?: unknown) => void

const OUTSIDE_TRANSACTIONS =
  /^\s*(COMMIT|ROLLBACK|VACUUM|ANALYZE|(\w+ (UNIQUE )?INDEX|ALTER TABLE \S+ DETACH PARTITION \S+) CONCURRENTLY)\b/i
const BEGIN_ONE_STATEMENT = `BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10s'`

/**
 * A client whose settings do not depend on the defaults of its role or database.
 *
 * A direct connection makes them once. A pooler may hand each transaction to another server process, and that
 * process to other programs afterwards. So there the settings travel with each BEGIN and end with the transaction, a
 * lone statement gets a transaction of its own, and each statement starts with a comment that says whose it is.
 *
 * It emits 'unanswered' if it is ended while a statement runs, as after a `query_timeout`.
 */
export class Connection extends pg.Client {
  /** Unknown until it is connected. */
  backend: Backend | undefined
  /** 'abandoned': closed from this side alone, so its server process may live on. */
  state: 'open' | 'closing' | 'closed' | 'abandoned' = 'open'
  private pooler: { tag: string; session: SessionInfo } | undefined
  private lastStatement = ''

  constructor(private readonly options: ConnectionOptions) {
    super(options)
    this.on('error', () => {})
    this.connection.once('end', () => {
      if (this.state !== 'abandoned') this.state = 'closed'
    })
    this.connection.on('errorMessage', (error: pg.DatabaseError) => {
      if (error.code === '42501') withAdvice(error, privilegeAdvice(error.message, this.lastStatement, this))
      if (isWorkerAway(error)) Object.assign(error, { message: withoutGuesses(error.message), advice: WORKER_ADVICE })
    })
  }

  /** Whether the next word is the server's. */
  get isWaiting(): boolean {
    return this.state === 'closing' || !(this as { readyForQuery?: boolean }).readyForQuery
  }

  get isDirect(): boolean {
    return !this.pooler
  }

  /** Changes whenever bytes move, also in the middle of one large write. */
  get traffic(): string {
    const socket = this.connection.stream as Socket & { _handle?: { writeQueueSize: number } }
    return `${socket.bytesRead} ${socket.bytesWritten} ${socket._handle?.writeQueueSize}`
  }

  override connect = ((callback?: Callback) => settle(this.open(), callback)) as pg.Client['connect']

  override query = ((given: string | Statement, values?: unknown[] | Callback, callback?: Callback) => {
    const statement = typeof given === 'string' ? { text: given } : given
    this.lastStatement = statement.text
    if (statement.submit) {
      if (this.pooler) statement.text = this.pooler.tag + statement.text
      return super.query(statement as pg.Submittable)
    }
    const answer = this.send(Array.isArray(values) ? { ...statement, values } : statement)
    return settle(answer, typeof values === 'function' ? values : callback)
  }) as pg.Client['query']

  override end = ((callback?: () => void) => {
    // In the middle of a statement, the driver drops the socket without a word to the server.
    if (this.state === 'open' && this.isAnswerDue) {
      this.state = 'abandoned'
      this.emit('unanswered')
    }
    if (this.state === 'open') this.state = 'closing'
    return settle(super.end(), callback)
  }) as pg.Client['end']

  /**
   * While `work` runs, a direct connection sends each statement at once, and not when the one before is answered.
   * `work` must wait for all their answers. The driver's mode is not left on, since in it `end` waits for them too.
   */
  async pipelining<Result>(work: () => Promise<Result>): Promise<Result> {
    const { pipeline } = this
    Object.assign(this, { pipeline: this.isDirect })
    return work().finally(() => Object.assign(this, { pipeline }))
  }

  /** Makes the server say something. */
  ping(): void {
    super.query('').catch(() => {})
  }

  /** Closes the socket without waiting for the server, and fails whatever runs on it. */
  abandon(error: Error): void {
    if (this.state === 'closed') return
    this.state = 'abandoned'
    // The socket reports its error a moment later, by when the pool might have lent this connection out.
    this.connection.emit('error', error)
    this.connection.stream.destroy()
  }

  private get isAnswerDue(): boolean {
    return Boolean((this as { _activeQuery?: object })._activeQuery)
  }

  private async open(): Promise<this> {
    try {
      await super.connect()
      const session = await inspectSession((text) => super.query(text), this.options.keepsSearchPath)
      // A pooler makes up the process id that it gives to its client.
      if (session.pid === (this as { processID?: number }).processID) {
        this.backend = { pid: session.pid, started: session.started }
        await super.query(session.assignments.map((one) => `SET ${one}`).join('; '))
      } else {
        this.pooler = { tag: `/* ${randomBytes(6).toString('hex')} */ `, session }
        this.backend = { tag: this.pooler.tag }
      }
      return this
    } catch (error) {
      this.connection.stream.destroy()
      const advice = tlsAdvice(error as Error)
      throw advice ? withAdvice(error as Error, advice) : error
    }
  }

  private async send(statement: Statement): Promise<pg.QueryResult> {
    if (!this.pooler) return super.query(statement)
    const { tag, session } = this.pooler
    const beginning = withLocalSettings(statement.text, session)
    const run = (): Promise<pg.QueryResult> => super.query({ ...statement, text: tag + (beginning ?? statement.text) })
    if (beginning || this.getTransactionStatus() !== 'I' || OUTSIDE_TRANSACTIONS.test(statement.text)) return run()
    try {
      await this.send({ text: BEGIN_ONE_STATEMENT })
      const result = await run()
      await this.send({ text: 'COMMIT' })
      return result
    } catch (error) {
      if (error instanceof pg.DatabaseError) await this.send({ text: 'ROLLBACK' }).catch(() => this.abandon(error))
      else void this.end()
      throw error
    }
  }
}

/** The driver's methods take a callback, as the pool gives them, or else return a promise. */
function settle<Result>(promise: Promise<Result>, callback?: Callback): Promise<Result> | undefined {
  if (!callback) return promise
  promise.then((result) => callback(null, result), callback)
  return undefined
}
