import { RpcUnavailable } from '../node/rpc-client.js'
import { EndpointFault } from '../node/ship-endpoint.js'
import { messageOf, UsageError } from '../runtime/errors.js'
import { Backoff } from '../runtime/waiting.js'
import { Outdated } from '../store/commit.js'
import { LeaseLost } from '../store/leases.js'
import type { ChainOptions } from './chain.js'

/** Nothing got done within the caller's patience. */
export class GaveUp extends Error {}

/** Decides what a failure means: the user's to fix, or worth another try after a pause. Each new cause is logged once. */
export class Retrier {
  private readonly backoff = new Backoff(20, 5000)
  private failingSince: number | undefined
  private logged: string | undefined

  constructor(
    private readonly chain: Pick<ChainOptions, 'log' | 'metrics' | 'patienceMs'>,
    private readonly doing: string,
  ) {}

  /** Runs `attempt` until it resolves to anything but 'again', or the signal aborts. */
  async until(attempt: () => Promise<unknown>, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        if ((await attempt()) !== 'again') return
      } catch (error) {
        await this.failed(error, signal)
      }
    }
  }

  succeeded(): void {
    this.backoff.reset()
    this.failingSince = undefined
    this.logged = undefined
  }

  async failed(error: unknown, signal: AbortSignal): Promise<void> {
    if (error instanceof UsageError || error instanceof GaveUp) throw error
    if (signal.aborted) return
    const { patienceMs = Number.POSITIVE_INFINITY } = this.chain
    this.report(error)
    this.failingSince ??= Date.now()
    if (Date.now() - this.failingSince >= patienceMs) {
      throw new GaveUp(`gave up ${this.doing} after ${Math.round(patienceMs / 1000)} s: ${messageOf(error)}`)
    }
    await this.backoff.wait(signal)
  }

  private report(error: unknown): void {
    const { log, metrics } = this.chain
    const message = `${this.doing}: ${messageOf(error)}`
    if (error instanceof EndpointFault || error instanceof Outdated || error instanceof LeaseLost) {
      log.debug(message)
      return
    }
    const fromPostgres =
      error instanceof Error && ('severity' in error || 'errno' in error || /connection/i.test(error.message))
    metrics.errors.inc({ source: error instanceof RpcUnavailable ? 'rpc' : fromPostgres ? 'postgres' : 'janitor' })
    if (message !== this.logged) log.warn(`${message}; trying again`)
    log.debug({ err: error })
    this.logged = message
  }
}
