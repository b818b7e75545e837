import { connect } from 'node:net'
import type pg from 'pg'
import type { Logger } from 'pino'
import { messageWithAdvice } from '../runtime/advice.js'
import { Backoff, sleep } from '../runtime/waiting.js'
import { isWorkerAway } from './connections/lost-workers.js'
import { openPool } from './pools.js'
import { beginOnHistory, isOutOfStep, MEET_SHARDS, untilInStep } from './sharding.js'

export type RunStatement = <Row>(text: string, values?: unknown[]) => Promise<Row[]>

/** Runs statements in one snapshot. */
export interface Query extends RunStatement {
  /** Whether history lies in shards. */
  readonly isSharded: boolean
}

/** The same snapshot, whose statements go through `run`. */
export const through = ({ isSharded }: Pick<Query, 'isSharded'>, run: RunStatement): Query =>
  Object.assign(run, { isSharded })

/** Runs a statement while history is sharded. If it stops waiting for the answer, it calls `giveUp` first. */
export type StatementGuard = <Answer>(text: string, run: () => Promise<Answer>, giveUp: () => void) => Promise<Answer>

export interface ReadOptions {
  url: string
  replicaUrl?: string
  connections: number
  statementTimeoutMs: number
  /** See `openPool`. */
  patienceMs?: number
  guard?: StatementGuard
  log: Logger
}

const IDLE_MS = 300_000
const REPLICA_REST_MS = 2000
const REPLAY_PATIENCE_MS = 1000
/** Postgres ends a statement at its limit. If no word of that has come this much later, the connection is silent. */
const GRACE_MS = 1500
const LONGEST_TIMER_MS = 2 ** 31 - 1
const CANCEL_REQUEST = 80877102
const OUT_OF_LOCKS = '53200'
const UNDEFINED_COLUMN = '42703'
const MOST_TRIES = 6

/** For each further statement of the snapshot. */
export async function setTimeLimit(query: Query, ms: number): Promise<void> {
  await query(`SELECT set_config('statement_timeout', $1, true)`, [String(ms)])
}

/** Whether a failure is Postgres being away, and not the statement's fault. */
export function isOutage(error: unknown): boolean {
  const { code = '', severity } = error as { code?: string; severity?: string }
  return severity === undefined || /^(08|57P|53|40001|3F000|42P01)/.test(code) || isWorkerAway(error)
}

/** A replica cannot read an unlogged table, and gets a new column only after the primary. */
function isOnlyOnPrimary(error: unknown): boolean {
  const { code, routine } = ((error as Error).cause ?? error) as pg.DatabaseError
  return routine === 'get_relation_info' || code === UNDEFINED_COLUMN
}

/**
 * Connections that only read, apart from the indexer's. They keep no session state, so a transaction pooler
 * will do. With a replica, the primary serves only while that is down, is too far behind for a read that
 * must be current, or lacks what is read.
 */
export class ReadPool {
  readonly primary: pg.Pool
  private readonly replica: pg.Pool | undefined
  private replicaRestsUntil = 0
  /** A wait for the replica was in vain, so none is made until it is found caught up. */
  private isLagging = false

  constructor(private readonly options: ReadOptions) {
    const pool = (connectionString: string, connectionTimeoutMillis: number): pg.Pool =>
      openPool({
        connectionString,
        connectionTimeoutMillis,
        query_timeout: Math.min(options.statementTimeoutMs + GRACE_MS, LONGEST_TIMER_MS),
        patienceMs: options.patienceMs,
        max: options.connections,
        // A new connection has to read the catalogue for every partition before its first answer.
        idleTimeoutMillis: IDLE_MS,
        application_name: 'shipgraph reader',
      })
    this.primary = pool(options.url, options.statementTimeoutMs)
    this.replica = options.replicaUrl ? pool(options.replicaUrl, 2000) : undefined
  }

  /** Runs `work` on one snapshot that holds every commit made before the call. */
  async readCurrent<Result>(work: (query: Query) => Promise<Result>, signal?: AbortSignal): Promise<Result> {
    return (await this.read(work, signal, true)).result
  }

  /** Runs `work` on one snapshot, and says whether that is known to hold every commit made before the call. */
  async read<Result>(
    work: (query: Query) => Promise<Result>,
    signal?: AbortSignal,
    mustBeCurrent = false,
  ): Promise<{ result: Result; current: boolean }> {
    if (this.replica && Date.now() >= this.replicaRestsUntil) {
      try {
        const current = await this.hasReplayed(this.replica, mustBeCurrent, signal)
        if (current || !mustBeCurrent) return { result: await this.inSnapshot(this.replica, work, signal), current }
      } catch (error) {
        if (signal?.aborted) throw error
        if (!isOnlyOnPrimary(error) && !isWorkerAway(error)) this.restReplica(error)
      }
    }
    return { result: await this.inSnapshot(this.primary, work, signal), current: true }
  }

  async close(): Promise<void> {
    await Promise.all([this.primary.end(), this.replica?.end()])
  }

  /** Throws the error unless it says that the replica is down. */
  private restReplica(error: unknown): void {
    if (!isOutage(error) || (error as Error).name === 'Refusal') throw error
    const state = isOutOfStep(error) ? 'out of step with the workers' : 'down'
    if (this.replicaRestsUntil < Date.now() - REPLICA_REST_MS)
      this.options.log.warn(`the replica is ${state}, so the primary serves: ${messageWithAdvice(error)}`)
    this.replicaRestsUntil = Date.now() + REPLICA_REST_MS
  }

  private async hasReplayed(replica: pg.Pool, waits: boolean, signal?: AbortSignal): Promise<boolean> {
    const written = await this.primary.query(quickly('SELECT pg_current_wal_flush_lsn() AS lsn')).catch(() => undefined)
    const deadline = Date.now() + (waits && !this.isLagging ? REPLAY_PATIENCE_MS : 0)
    for (; written && !signal?.aborted; await sleep(10, signal)) {
      const { rows } = await replica.query(quickly('SELECT coalesce(pg_last_wal_replay_lsn() >= $1, true) AS done'), [
        written.rows[0].lsn,
      ])
      if (rows[0].done) {
        this.isLagging = false
        return true
      }
      if (Date.now() < deadline) continue
      if (waits && !this.isLagging)
        this.options.log.warn('the replica lags, so the primary serves subscriptions until it has caught up')
      this.isLagging ||= waits
      break
    }
    return false
  }

  /** All sessions share Postgres's table of locks. If that is full, it has room again as soon as some of them end. */
  private async inSnapshot<Result>(
    pool: pg.Pool,
    work: (query: Query) => Promise<Result>,
    signal?: AbortSignal,
  ): Promise<Result> {
    const backoff = new Backoff()
    for (let tries = 1; ; tries++) {
      try {
        return await untilInStep(
          (isRetry) => this.tryInSnapshot(pool, isRetry ? (query) => work(meetingShardsFirst(query)) : work, signal),
          signal,
        )
      } catch (error) {
        if ((error as { code?: string }).code !== OUT_OF_LOCKS || signal?.aborted) throw error
        if (tries === MOST_TRIES) {
          this.options.log.warn(`a read failed ${tries} times: ${messageWithAdvice(error)}`)
          throw error
        }
      }
      await backoff.wait(signal)
    }
  }

  private async tryInSnapshot<Result>(
    pool: pg.Pool,
    work: (query: Query) => Promise<Result>,
    signal?: AbortSignal,
  ): Promise<Result> {
    const client = await pool.connect()
    const cancel = (): void => cancelStatement(client)
    let broken = false
    const giveUp = (): void => {
      broken = true
    }
    signal?.addEventListener('abort', cancel)
    try {
      const begin = `BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off;
        SET LOCAL idle_in_transaction_session_timeout = '60s';
        SET LOCAL statement_timeout = ${this.options.statementTimeoutMs}`
      const isSharded = await beginOnHistory(pool, client, begin)
      const guard = isSharded ? this.options.guard : undefined
      return await work(
        through({ isSharded }, async (text, values) => {
          signal?.throwIfAborted()
          const run = (): Promise<pg.QueryResult> => client.query(text, values)
          return (await (guard ? guard(text, run, giveUp) : run())).rows
        }),
      )
    } catch (error) {
      broken ||= isOutage(error) && !isOutOfStep(error) && !isWorkerAway(error)
      throw error
    } finally {
      signal?.removeEventListener('abort', cancel)
      // A cancel that arrives late must not hit the connection's next user.
      if (broken || signal?.aborted) client.release(true)
      else
        client.query('ROLLBACK').then(
          () => client.release(),
          () => client.release(true),
        )
    }
  }
}

/** The sooner the shards take their snapshots after the coordinator, the fewer commits can come between. */
export function meetingShardsFirst(query: Query): Query {
  let isMet = !query.isSharded
  return through(query, async (text, values) => {
    // A LOCK takes no snapshot, and may have to come before it.
    if (!isMet && !text.startsWith('LOCK ')) {
      isMet = true
      await query(MEET_SHARDS)
    }
    return query(text, values)
  })
}

/** For a statement that takes no time, so that a silent connection does not use up that of the read to come. */
const quickly = (text: string): pg.QueryConfig => ({ text, query_timeout: GRACE_MS }) as pg.QueryConfig

/** The protocol's own cancel request needs no free connection, and passes a pooler. */
function cancelStatement(client: pg.PoolClient): void {
  const { host, port, processID, secretKey } = client as unknown as {
    host: string
    port: number
    processID: number
    secretKey: number
  }
  const request = Buffer.alloc(16)
  for (const [index, word] of [16, CANCEL_REQUEST, processID, secretKey].entries())
    request.writeInt32BE(word, 4 * index)
  const socket = host.startsWith('/') ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host)
  socket
    .on('error', () => {})
    .setTimeout(2000, () => socket.destroy())
    .unref()
    .end(request)
}
