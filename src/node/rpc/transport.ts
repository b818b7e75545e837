import { once } from 'node:events'
import { unescape as percentDecoded } from 'node:querystring'
import { type Dispatcher, request } from 'undici'
import { messageOf } from '../../runtime/errors.js'
import { secretsIn, withoutSecrets } from '../../runtime/secrets.js'

export interface RpcAnswer {
  status: number
  body: Buffer
  /** Undefined if the body is not JSON. */
  json: unknown
  /** What its Retry-After asks for. */
  waitMs: number | undefined
}

/** A request got no whole answer. Unless it is 'unsent', the node may have acted on it. */
export class NoAnswer extends Error {
  constructor(
    message: string,
    readonly kind: 'unsent' | 'timed out' | 'cut off',
  ) {
    super(message)
  }
}

const LONGEST_RETRY_AFTER_MS = 60_000
/** How many time-outs a body that keeps coming may take in all. */
const TIMEOUTS_A_BODY = 6
const HANDSHAKE_MS = 2000

/** HTTP to one RPC URL. It does not judge the answers. */
export class RpcTransport {
  private readonly url: URL
  private readonly secrets: string[]
  private readonly credentials: { authorization?: string } = {}

  constructor(
    url: string,
    private readonly options: { dispatcher: Dispatcher; timeoutMs: number },
  ) {
    this.url = new URL(url)
    const { username, password } = this.url
    const login = Buffer.from(percentDecoded(`${username}:${password}`))
    if (username || password) this.credentials.authorization = `Basic ${login.toString('base64')}`
    this.secrets = secretsIn({ url })
    Object.assign(this.url, { username: '', password: '' })
  }

  /** What it sends as the Host header. */
  get host(): string {
    return this.url.host
  }

  async post(method: string, sent: Buffer | string, signal?: AbortSignal): Promise<RpcAnswer> {
    const { dispatcher, timeoutMs } = this.options
    const pathname = `${this.url.pathname.replace(/\/+$/, '')}/v1/chain/${method}`
    let timer: NodeJS.Timeout | undefined
    try {
      signal?.throwIfAborted()
      const answer = await request(Object.assign(new URL(this.url), { pathname }), {
        method: 'POST',
        headers: { 'content-type': 'application/json', ...this.credentials },
        body: sent,
        dispatcher,
        signal,
        headersTimeout: timeoutMs,
        bodyTimeout: timeoutMs,
      })
      const giveUp = (): unknown => answer.body.destroy(new NoAnswer('its answer does not end', 'timed out'))
      timer = setTimeout(giveUp, TIMEOUTS_A_BODY * timeoutMs)
      const body = Buffer.from(await answer.body.arrayBuffer())
      const waitMs = waitAskedFor(answer.headers['retry-after'])
      return { status: answer.statusCode, body, json: parseJson(body), waitMs }
    } catch (error) {
      signal?.throwIfAborted()
      throw error instanceof NoAnswer ? error : new NoAnswer(messageOf(error), kindOf(error))
    } finally {
      clearTimeout(timer)
    }
  }

  /** An error page may repeat the URL, in which providers put keys. */
  redact(text: string): string {
    return withoutSecrets(text, this.secrets)
  }

  /** Whether a websocket to this URL is greeted with the State History protocol. */
  async speaksShip(): Promise<boolean> {
    const { WebSocket } = await import('ws')
    const url = this.url.href.replace(/^http/, 'ws').replace(/#.*/, '')
    const socket = new WebSocket(url, { headers: this.credentials, maxPayload: 2 ** 20 }).on('error', () => {})
    return once(socket, 'message', { signal: AbortSignal.timeout(HANDSHAKE_MS) })
      .then(
        ([greeting]) => String(greeting).includes('get_status_request_v0'),
        () => false,
      )
      .finally(() => socket.terminate())
  }
}

function kindOf(error: unknown): NoAnswer['kind'] {
  if (error instanceof AggregateError) return kindOf(error.errors[0])
  const { code, syscall } = error as NodeJS.ErrnoException
  if (syscall === 'connect' || syscall === 'getaddrinfo' || code === 'UND_ERR_CONNECT_TIMEOUT') return 'unsent'
  return code === 'UND_ERR_HEADERS_TIMEOUT' || code === 'UND_ERR_BODY_TIMEOUT' ? 'timed out' : 'cut off'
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
