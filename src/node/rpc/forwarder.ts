import { sleep } from '../../runtime/waiting.js'
import { AnswerReader, fieldsOf, isDeadline, isSuccess, nodeErrorIn, wordsIn } from './answers.js'
import type { RpcEndpoint } from './endpoint.js'
import type { RpcEndpoints } from './endpoints.js'
import { UnusableAnswer } from './errors.js'
import { NoAnswer, type RpcAnswer } from './transport.js'

/** No node answered a client's request. The message is for that client, so it names no endpoint. */
export class NotForwarded extends Error {
  constructor(
    readonly status: number,
    message: string,
    /** Whether a node may have acted on the request all the same. */
    readonly mayHaveArrived = false,
    readonly waitMs: number | undefined = undefined,
  ) {
    super(message)
  }
}

const ROUNDS = 3
const PAUSE_MS = 100
const SLOW_MS = 1000
const STAND_IN_MS = 30_000

/**
 * Makes the requests that clients of the API cause. A client chooses what is asked, so a failure says nothing about the
 * endpoint: only a get_info of shipgraph's own, made after it, can find the endpoint down.
 */
export class RpcForwarder {
  /** For a method that the best endpoint failed at, the one that served it. */
  private readonly standIns = new Map<string, { endpoint: RpcEndpoint; until: number }>()

  constructor(private readonly pool: RpcEndpoints) {}

  /** Gives back whatever a node answers. The request goes to a further endpoint only after an outage. */
  read(method: string, body: Buffer, signal: AbortSignal): Promise<RpcAnswer> {
    return this.forward(method, body, false, signal)
  }

  /** The same, except that a push which may have arrived is not sent again. */
  push(method: string, body: Buffer, signal: AbortSignal): Promise<RpcAnswer> {
    return this.forward(method, body, true, signal)
  }

  /** Asks one endpoint after another, until `parse` accepts an answer. */
  async fromAny<Result>(method: string, body: object, parse: (answer: AnswerReader) => Result): Promise<Result> {
    let failure = noEndpoint()
    for (let round = 0, isBusy = true; round < ROUNDS && isBusy; round++) {
      if (round > 0) await sleep(round * PAUSE_MS)
      isBusy = false
      const failed: RpcEndpoint[] = []
      for await (const endpoint of this.usable(method)) {
        const answer = await exchange(endpoint, method, JSON.stringify(body))
        const refusal = answer instanceof NoAnswer ? undefined : nodeErrorIn(answer, method)
        if (answer instanceof NoAnswer || !(refusal || isSuccess(answer))) {
          await endpoint.check()
          if (!endpoint.outage) failure = failureOf(method, answer)
        } else if (refusal) {
          failure = new NotForwarded(502, refusal.message)
          isBusy ||= isDeadline(refusal)
        } else {
          try {
            const result = parse(new AnswerReader(method, answer.json))
            if (failed.some(({ outage }) => !outage))
              this.standIns.set(method, { endpoint, until: Date.now() + STAND_IN_MS })
            return result
          } catch (error) {
            if (!(error instanceof UnusableAnswer)) throw error
            failure = new NotForwarded(502, error.message)
          }
        }
        failed.push(endpoint)
      }
    }
    throw failure
  }

  private async forward(method: string, body: Buffer, isPush: boolean, signal: AbortSignal): Promise<RpcAnswer> {
    let failure = noEndpoint()
    for await (const endpoint of this.usable()) {
      // A push gets one try, so it must not be the request that discovers an outage.
      if (isPush && (this.pool.all.length > 1 || endpoint.behind)) await endpoint.check()
      if (endpoint.outage) continue
      if (isPush && endpoint.isStuck) {
        failure = new NotForwarded(503, `the RPC node is stuck at block ${endpoint.head}, so the push was not sent`)
        continue
      }
      const answer = await exchange(endpoint, method, body, signal)
      if (!(answer instanceof NoAnswer) && (isSuccess(answer) || nodeErrorIn(answer, method))) return answer
      const failed = failureOf(method, answer)
      const checked = endpoint.check()
      if (isPush && failed.mayHaveArrived) throw failed
      await checked
      if (!endpoint.outage) throw failed
      if (failed.status === 429) failure = failed
    }
    throw failure
  }

  /** Each endpoint that is up and of our chain, once. Nobody waits for a Retry-After. */
  private async *usable(method?: string): AsyncGenerator<RpcEndpoint> {
    const standIn = method === undefined ? undefined : this.standIns.get(method)
    const ranked = await this.pool.bestFirst()
    const first = standIn && standIn.until > Date.now() && !standIn.endpoint.fault ? [standIn.endpoint] : []
    for (const endpoint of new Set([...first, ...ranked, ...this.pool.all])) {
      if (endpoint.askedToWait && endpoint.restsUntil > Date.now()) continue
      if (!endpoint.isAdmitted) await endpoint.check()
      if (!endpoint.isAdmitted) continue
      this.pool.use(endpoint)
      yield endpoint
    }
  }
}

/** The check of a slow endpoint begins early, so that one which hangs costs the client one time-out and not two. */
function exchange(
  endpoint: RpcEndpoint,
  ...request: Parameters<RpcEndpoint['exchange']>
): Promise<RpcAnswer | NoAnswer> {
  const timer = setTimeout(() => endpoint.check(), SLOW_MS)
  return endpoint.exchange(...request).finally(() => clearTimeout(timer))
}

const noEndpoint = (): NotForwarded => new NotForwarded(503, 'no RPC endpoint answers')

function failureOf(method: string, answer: RpcAnswer | NoAnswer): NotForwarded {
  if (answer instanceof NoAnswer) {
    return answer.kind === 'timed out'
      ? new NotForwarded(504, `the RPC endpoint did not answer ${method} in time`, true)
      : new NotForwarded(502, `the connection to the RPC endpoint failed during ${method}`, answer.kind !== 'unsent')
  }
  const { status, waitMs } = answer
  // A provider's page may name the endpoint, which the words of a node's HTTP server do not.
  const words = 'code' in fieldsOf(fieldsOf(answer.json).error) ? wordsIn(answer) : ''
  const message = `the RPC endpoint answered ${status} to ${method}: ${words || 'that is not the answer of a node'}`
  return new NotForwarded(status >= 400 && status < 600 ? status : 502, message, status < 300 || status >= 500, waitMs)
}
