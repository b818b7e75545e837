import { unescape as percentDecoded } from 'node:querystring'
import type { Logger } from 'pino'
import { type Dispatcher, request } from 'undici'
import { messageOf } from '../runtime/errors.js'
import { publicUrl } from '../runtime/redact.js'
import { Backoff } from '../runtime/waiting.js'

/** The node understood, and said no. That is no outage. */
export class NodeError extends Error {
  constructor(
    message: string,
    readonly status: number,
    readonly code: number,
    readonly kind: string,
  ) {
    super(message)
  }
}

/** One endpoint did not answer as a node does. */
export class Outage extends Error {}

export interface RpcAnswer {
  status: number
  body: Buffer
  json: unknown
}

interface ErrorBody {
  error?: { code: number; name: string; what?: string; details?: { message?: string }[] }
}

const LONGEST_RETRY_AFTER_MS = 60_000
const SOUND_AFTER_MS = 30_000

/** An RPC URL with its breaker: after a failure it rests, for longer each time. */
export class RpcEndpoint {
  readonly name: string
  error: string | undefined
  restsUntil = 0
  /** Whether it rests because it asked for that. */
  askedToWait = false
  chainId: string | undefined
  private readonly url: URL
  private readonly headers: Record<string, string> = { 'content-type': 'application/json' }
  private readonly backoff = new Backoff(500, 8000)
  private failedAt = 0

  constructor(
    url: string,
    private readonly options: { dispatcher: Dispatcher; timeoutMs: number; log: Logger },
  ) {
    this.name = publicUrl(url)
    this.url = new URL(url)
    const { username, password } = this.url
    if (username || password)
      this.headers.authorization = `Basic ${Buffer.from(percentDecoded(`${username}:${password}`)).toString('base64')}`
    Object.assign(this.url, { username: '', password: '' })
  }

  /** Throws Outage unless the answer is a node's: JSON, and either a success or an error of its own. */
  async post(path: string, body: Buffer | string, signal?: AbortSignal): Promise<RpcAnswer> {
    const { dispatcher, timeoutMs } = this.options
    const url = Object.assign(new URL(this.url), { pathname: this.url.pathname.replace(/\/+$/, '') + path })
    let retryAfter: unknown
    try {
      signal?.throwIfAborted()
      const answer = await request(url, {
        method: 'POST',
        headers: this.headers,
        body,
        dispatcher,
        signal,
        headersTimeout: timeoutMs,
        bodyTimeout: timeoutMs,
      })
      const { statusCode: status } = answer
      retryAfter = answer.headers['retry-after']
      const bytes = Buffer.from(await answer.body.arrayBuffer())
      const json = parseJson(bytes)
      if (json === undefined) throw new Error(`it answered ${status} with a body that is not JSON`)
      const isNodes =
        status < 300 || (status !== 429 && status <= 500 && typeof (json as ErrorBody | null)?.error?.name === 'string')
      if (!isNodes) throw new Error(`it answered ${status}`)
      return { status, body: bytes, json }
    } catch (error) {
      signal?.throwIfAborted()
      throw this.fail(messageOf(error), waitAskedFor(retryAfter))
    }
  }

  async call<Result>(method: string, body: object, signal?: AbortSignal): Promise<Result> {
    const { status, json } = await this.post(`/v1/chain/${method}`, JSON.stringify(body), signal)
    const { error } = status < 300 ? {} : (json as ErrorBody)
    if (error)
      throw new NodeError(`${method}: ${error.details?.[0]?.message ?? error.what}`, status, error.code, error.name)
    return json as Result
  }

  fail(reason: string, waitMs?: number): Outage {
    if (this.error === undefined) this.options.log.warn(`RPC ${this.name} is down: ${reason}`)
    // It may answer get_info and fail at all else, so a recovery alone does not shorten its next rest.
    if (Date.now() - this.failedAt > SOUND_AFTER_MS) this.backoff.reset()
    this.failedAt = Date.now()
    this.error = reason
    this.askedToWait = waitMs !== undefined
    // Requests that were under way together fail together, and count as one.
    if (waitMs !== undefined || this.restsUntil <= Date.now())
      this.restsUntil = Date.now() + (waitMs ?? this.backoff.next())
    return new Outage(`RPC ${this.name}: ${reason}`)
  }

  recover(): void {
    if (this.error !== undefined) this.options.log.info(`RPC ${this.name} is up again`)
    Object.assign(this, { error: undefined, restsUntil: 0, askedToWait: false })
  }
}

function parseJson(bytes: Buffer): unknown {
  try {
    return JSON.parse(bytes.toString())
  } catch {
    return undefined
  }
}

/** Retry-After is a number of seconds, or a date. */
function waitAskedFor(header: unknown): number | undefined {
  if (typeof header !== 'string') return undefined
  const ms = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now()
  return Number.isNaN(ms) ? undefined : Math.min(Math.max(ms, 0), LONGEST_RETRY_AFTER_MS)
}
