import type { IncomingMessage } from 'node:http'
import { Refusal } from '../../runtime/refusal.js'
import { sleep } from '../../runtime/waiting.js'
import type { Settings } from '../../settings/settings.js'
import { type ApiKey, hashKey, listKeys } from '../../store/catalog/api-keys.js'
import type { Database } from '../../store/database.js'
import { credentialsIn, isAdmin } from './admin-secret.js'

export interface Client {
  /** Whose requests count together. */
  id: string
  key?: ApiKey
}

const BURST_SECONDS = 10
const MOST_BUCKETS = 100_000
const REREAD_MS = 200
const RETRY_MS = 1000

/** By their hashes. */
type Keys = Map<string, ApiKey>

/** Who may ask, and how often. */
export class Access {
  /** While Postgres is away, the keys that were known still hold. */
  private keys: Keys | undefined
  private reading: Promise<void> | undefined
  private isQueued = false
  private readAt = 0
  private retry: NodeJS.Timeout | undefined
  private readonly buckets = new Map<string, { tokens: number; at: number }>()
  private readonly sessions = new Map<() => void, ApiKey>()

  constructor(
    private readonly settings: Settings,
    private readonly database: Database,
  ) {}

  /** `more` holds the headers of a websocket's first message, in any letter case. */
  async identify(request: IncomingMessage, more: object = {}): Promise<Client> {
    const { ADMIN_SECRET, HASURA_GRAPHQL_UNAUTHORIZED_ROLE, TRUST_PROXY } = this.settings
    const forwarded = TRUST_PROXY
      ? String(request.headers['x-forwarded-for'] ?? '')
          .split(',')
          .at(-1)
          ?.trim()
      : undefined
    const anonymous = { id: forwarded || (request.socket.remoteAddress ?? '') }
    if (!ADMIN_SECRET) return anonymous

    const { secret, token } = credentialsIn(request.headers, more)
    if (isAdmin({ secret, token }, ADMIN_SECRET)) return { id: `admin ${anonymous.id}` }
    const key = token ? await this.find(hashKey(token)) : undefined
    // Where anybody may read, a frontend's old key is ignored, as Hasura ignored it.
    if (!key && !secret && HASURA_GRAPHQL_UNAUTHORIZED_ROLE) return anonymous
    if (!key)
      throw new Refusal(
        'access-denied',
        token || secret
          ? 'the key or secret is not valid'
          : 'x-chaingraph-api-key or x-hasura-admin-secret is required',
      )
    if (!allowsOrigin(key, request.headers.origin))
      throw new Refusal('access-denied', 'this key is not for this origin')
    return { id: `key ${key.api_key}`, key }
  }

  /** Counts a request, or refuses it. */
  charge({ id, key }: Client): void {
    const rate = key?.requests_per_second ?? this.settings.MAX_REQUESTS_PER_SECOND
    const [at, burst] = [performance.now(), rate * BURST_SECONDS]
    const bucket = this.buckets.get(id)
    const tokens = bucket ? Math.min(burst, bucket.tokens + ((at - bucket.at) * rate) / 1000) : burst
    if (tokens < 1) throw new Refusal('rate-limit-exceeded', `more than ${rate} requests a second: slow down`)
    if (!bucket && this.buckets.size >= MOST_BUCKETS) this.buckets.clear()
    this.buckets.set(id, { tokens: tokens - 1, at })
  }

  /** Calls `end` if the client's key is revoked, or was since it was shown. Returns a function to stop watching. */
  whenRevoked({ key }: Client, end: () => void): () => void {
    if (key && this.keys?.has(key.api_key)) this.sessions.set(end, key)
    else if (key) end()
    return () => this.sessions.delete(end)
  }

  /** To be called when api_users may have changed. */
  reload(): void {
    if (this.reading) void this.read()
  }

  private async find(hash: string): Promise<ApiKey | undefined> {
    // A key that was made a moment ago may not have been announced yet.
    const isAnswered =
      this.keys?.has(hash) || (await this.endsInTime(Date.now() - this.readAt > REREAD_MS ? this.read() : this.reading))
    if (!this.keys || !isAnswered)
      throw new Refusal('unavailable', 'the keys cannot be read, as the database is away: try again')
    return this.keys.get(hash)
  }

  /** A look-up is part of a query, so it gets no more time than one. */
  private async endsInTime(reading: Promise<void> | undefined): Promise<boolean> {
    const ended = new AbortController()
    const late = sleep(this.settings.STATEMENT_TIMEOUT_MS, ended.signal).then(() => false)
    return Promise.race([Promise.resolve(reading).then(() => true), late]).finally(() => ended.abort())
  }

  /**
   * Reads follow one another, so that an older never replaces a newer. A failed one is tried again, or a revocation
   * would be lost.
   */
  private read(): Promise<void> {
    this.readAt = Date.now()
    if (this.isQueued) return this.reading as Promise<void>
    this.isQueued = true
    this.reading = Promise.resolve(this.reading).then(async () => {
      this.isQueued = false
      try {
        const keys = new Map((await listKeys(this.database)).map((key) => [key.api_key, key]))
        this.keys = keys
        for (const [end, { api_key }] of this.sessions) if (!keys.has(api_key)) end()
      } catch {
        clearTimeout(this.retry)
        this.retry = setTimeout(() => this.read(), RETRY_MS).unref()
      }
    })
    return this.reading
  }
}

/** An entry is an origin, a host, or *. and a domain. */
function allowsOrigin({ domain_names }: ApiKey, origin = ''): boolean {
  const allowed = domain_names
    .toLowerCase()
    .split(/[\s,{}"[\]]+/)
    .filter(Boolean)
  if (allowed.length === 0 || allowed.includes('*')) return true
  if (!URL.canParse(origin)) return false
  const url = new URL(origin)
  return allowed.some(
    (one) =>
      [url.origin, url.host, url.hostname].includes(one.replace(/\/$/, '')) ||
      (one.startsWith('*.') && url.hostname.endsWith(one.slice(1))),
  )
}
