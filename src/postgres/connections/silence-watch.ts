import { messageOf } from '../../runtime/errors.js'
import { withAdvice } from '../../runtime/problems.js'
import { type Activity, BackendInspector } from './backends.js'
import type { Connection, ConnectionOptions } from './connection.js'

const [LEAST_PATIENCE_MS, MOST_PATIENCE_MS] = [1000, 10_000]
const ROUNDS_IN_PATIENCE = 5
const PING_AFTER_ROUNDS = 10
/** A statement that has run for this many rounds is looked at less often. */
const LONG_STATEMENT_ROUNDS = 30
/** How long a statement is waited for while no new connection gets any answer, and while they are only turned away. */
const [UNREACHABLE_MS, TURNED_AWAY_MS] = [30_000, 600_000]

const CHECK_THE_PATH = 'check the proxies and firewalls before Postgres'

const wentSilent = (circumstance: string): Error =>
  withAdvice(
    new Error(`a connection to Postgres went silent, ${circumstance}`),
    `if this keeps happening, ${CHECK_THE_PATH}`,
  )

const stalledCopy = (): Error =>
  withAdvice(
    new Error('a COPY has stalled: a worker does not answer, or the rows do not reach the coordinator'),
    `see whether \`shipgraph status\` names a worker, and if not, ${CHECK_THE_PATH}`,
  )

interface Watched {
  traffic: string
  quietRounds: number
  /** What the last look found, if that was a server process with nothing to do. */
  stalledAt?: string
  /** Since when Postgres could not be asked about it. */
  unknownSince?: number
}

/**
 * Finds the connections of a pool that have gone silent without closing, as after a failover or behind a NAT.
 *
 * No time limit can tell those from a statement that runs for hours. So when a connection waits and no byte moves,
 * a new connection asks what its server process is doing. If twice in a row that is gone, or waits for us in turn, the
 * connection is given up. Its process is ended too, or it would keep its locks and its uncommitted rows. The pool's
 * idle connections go with it, since each would take as long to find out.
 */
export class SilenceWatch {
  private readonly watched = new Map<Connection, Watched>()
  private readonly idle = new WeakSet<object>()
  private readonly patienceMs: number
  private timer: NodeJS.Timeout | undefined

  constructor(
    private readonly options: ConnectionOptions,
    patienceMs = MOST_PATIENCE_MS,
  ) {
    this.patienceMs = Math.min(Math.max(patienceMs, LEAST_PATIENCE_MS), MOST_PATIENCE_MS)
  }

  add(connection: Connection): void {
    this.watched.set(connection, { traffic: '', quietRounds: 0 })
    connection.once('end', () => {
      if (connection.state === 'closed' || !connection.backend) this.watched.delete(connection)
    })
    connection.once('unanswered', () => this.dropIdle())
    if (!this.timer) this.schedule()
  }

  markIdle(connection: object, isIdle: boolean): void {
    if (isIdle) this.idle.add(connection)
    else this.idle.delete(connection)
  }

  private schedule(): void {
    this.timer = setTimeout(async () => {
      await this.round()
      this.timer = undefined
      if (this.watched.size > 0) this.schedule()
    }, this.patienceMs / ROUNDS_IN_PATIENCE).unref()
  }

  private async round(): Promise<void> {
    const suspects = [...this.watched.keys()].filter((connection) => this.isSuspect(connection))
    if (suspects.length === 0 && this.abandoned().length === 0) return
    let inspector: BackendInspector | undefined
    try {
      inspector = new BackendInspector(this.options, 1000 + this.patienceMs / 2)
      await inspector.open()
      const activities = await inspector.activities(suspects.map(({ backend }) => backend))
      for (const [index, connection] of suspects.entries()) this.judge(connection, activities[index])
      const abandoned = this.abandoned()
      if (abandoned.length > 0) await inspector.terminate(abandoned.map(({ backend }) => backend))
      for (const connection of abandoned) this.watched.delete(connection)
      await inspector.finish()
    } catch (error) {
      const limitMs = inspector?.wasAnswered ? TURNED_AWAY_MS : UNREACHABLE_MS
      for (const connection of [...suspects, ...this.abandoned()]) this.goWithoutAnswer(connection, error, limitMs)
    } finally {
      inspector?.close()
    }
  }

  /** Counts the round. An idle connection is made to speak now and then, to be found out before it is needed. */
  private isSuspect(connection: Connection): boolean {
    if (connection.state === 'abandoned') return false
    const watched = this.stillQuiet(connection)
    if (!watched) {
      this.watched.set(connection, { traffic: connection.traffic, quietRounds: 0 })
      return false
    }
    const rounds = ++watched.quietRounds
    if (connection.isWaiting)
      return rounds < LONG_STATEMENT_ROUNDS || rounds % ROUNDS_IN_PATIENCE === 0 || watched.stalledAt !== undefined
    if (rounds >= PING_AFTER_ROUNDS && this.idle.has(connection)) connection.ping()
    return false
  }

  private stillQuiet(connection: Connection): Watched | undefined {
    const watched = this.watched.get(connection)
    return watched?.traffic === connection.traffic ? watched : undefined
  }

  /** One look is not enough: the answer may be on its way just then, or a COPY still arriving. */
  private judge(connection: Connection, activity: Activity | undefined): void {
    const watched = this.stillQuiet(connection)
    if (!watched) return
    const stalledAt = activity?.isWorking ? undefined : (activity?.copied ?? '')
    if (stalledAt !== undefined && stalledAt === watched.stalledAt)
      this.giveUp(connection, activity?.mayAwaitWorker ? stalledCopy() : wentSilent('though a new one works'))
    Object.assign(watched, { stalledAt, unknownSince: undefined })
  }

  private goWithoutAnswer(connection: Connection, error: unknown, limitMs: number): void {
    const isAbandoned = connection.state === 'abandoned'
    const watched = isAbandoned ? this.watched.get(connection) : this.stillQuiet(connection)
    if (!watched) return
    watched.unknownSince ??= performance.now()
    const waitedMs = performance.now() - watched.unknownSince
    if (isAbandoned && waitedMs >= TURNED_AWAY_MS) this.watched.delete(connection)
    if (!isAbandoned && waitedMs >= limitMs)
      this.giveUp(connection, wentSilent(`and a new one fails: ${messageOf(error)}`))
  }

  private giveUp(connection: Connection, error: Error): void {
    connection.abandon(error)
    this.dropIdle()
  }

  private dropIdle(): void {
    for (const connection of this.watched.keys()) {
      if (connection.state === 'open' && this.idle.has(connection))
        connection.abandon(new Error('a connection to Postgres was closed, as another had gone silent'))
    }
  }

  private abandoned(): Connection[] {
    return [...this.watched.keys()].filter(({ state }) => state === 'abandoned')
  }
}
