import { NodeError, RpcUnavailable } from '../node/rpc/client.js'
import { EndpointFault } from '../node/ship/endpoint.js'
import { GaveWay } from '../postgres/interruptible.js'
import { messageWithAdvice, withFallbackAdvice } from '../runtime/advice.js'
import { messageOf, UsageError } from '../runtime/errors.js'
import type { Severity } from '../runtime/problems.js'
import { Repeats } from '../runtime/repeats.js'
import { Backoff } from '../runtime/waiting.js'
import { Outdated } from '../store/commit/commit.js'
import { LeaseLost } from '../store/progress/leases.js'
import type { ChainOptions } from './chain.js'

/** Nothing got done within the caller's patience. */
export class GaveUp extends Error {}

/** The failure of one of the many jobs that a loop runs. It is that job's problem, and the loop has none. */
export class JobFailed extends Error {
  constructor(
    readonly task: string,
    cause: unknown,
  ) {
    super(messageOf(cause), { cause })
  }
}

const CHECK_RPC = 'check the node of RPC_URL, or add another to RPC_URL_BACKUP'
const ADVICE_BY_KIND: [new (...input: never[]) => Error, string][] = [
  [EndpointFault, 'check the node of SHIP_WS_URL, or add another to SHIP_WS_URL_BACKUP'],
  [RpcUnavailable, CHECK_RPC],
  [NodeError, CHECK_RPC],
  [LeaseLost, 'raise LEASE_TIMEOUT_MS if Postgres or this process is overloaded'],
  [Outdated, 'check that the endpoints are on one branch, and that nothing keeps changing the whitelist'],
]

/**
 * Decides what a failure means: the user's to fix, or worth another try after a pause. Each is reported as a problem
 * until the task succeeds, and each new cause is logged once.
 */
export class Retrier {
  private readonly backoff = new Backoff(20, 5000)
  private readonly repeats = new Repeats()
  private failingSince: number | undefined

  constructor(
    private readonly chain: Pick<ChainOptions, 'log' | 'metrics' | 'problems' | 'patienceMs'>,
    private readonly doing: string,
    private readonly severity: Severity = 'Error',
  ) {}

  /** Runs `attempt` until it resolves to anything but 'again', or the signal aborts. */
  async until(attempt: () => Promise<unknown>, signal: AbortSignal): Promise<void> {
    try {
      while (!signal.aborted) {
        try {
          if ((await attempt()) !== 'again') return
        } catch (error) {
          await this.failed(error, signal)
        }
      }
    } finally {
      this.hasNothingToDo()
    }
  }

  succeeded(): void {
    if (this.chain.problems.isLasting(this.doing)) {
      this.chain.log.info(`${this.doing} no longer fails`)
      this.repeats.clear()
    }
    this.backoff.reset()
    this.failingSince = undefined
    this.hasNothingToDo()
  }

  /** Ends the problem, but proves nothing: the pauses between failures stay as long as they are. */
  hasNothingToDo(): void {
    this.chain.problems.succeeded(this.doing)
  }

  async failed(thrown: unknown, signal: AbortSignal): Promise<void> {
    const [task, error] = thrown instanceof JobFailed ? [thrown.task, thrown.cause] : [this.doing, thrown]
    if (error instanceof UsageError || error instanceof GaveUp) throw error
    if (signal.aborted) return
    const { patienceMs = Number.POSITIVE_INFINITY } = this.chain
    this.report(task, error)
    this.failingSince ??= Date.now()
    if (Date.now() - this.failingSince >= patienceMs) {
      throw new GaveUp(`gave up ${this.doing} after ${Math.round(patienceMs / 1000)} s: ${messageOf(error)}`)
    }
    await this.backoff.wait(signal)
  }

  private report(task: string, error: unknown): void {
    const { log, metrics, problems } = this.chain
    const advice = ADVICE_BY_KIND.find(([kind]) => error instanceof kind)?.[1]
    problems.failed(task, withFallbackAdvice(error, advice), this.severity)
    const message = `${this.doing}: ${messageWithAdvice(error)}`
    const isRoutine = error instanceof Outdated || error instanceof LeaseLost || error instanceof GaveWay
    // An endpoint logs and counts its own faults.
    if (error instanceof EndpointFault || (isRoutine && !problems.isLasting(task))) {
      log.debug(message)
      return
    }
    const fromPostgres =
      error instanceof Error && ('severity' in error || 'errno' in error || /connection/i.test(error.message))
    metrics.errors.inc({ source: error instanceof RpcUnavailable ? 'rpc' : fromPostgres ? 'postgres' : 'janitor' })
    if (this.repeats.isNew(message)) log.warn(`${message}; trying again`)
    log.debug({ err: error })
  }
}
