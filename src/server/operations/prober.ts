import type pg from 'pg'
import { getInfo } from '../../node/chain-api.js'
import type { RpcClient } from '../../node/rpc-client.js'
import { messageOf } from '../../runtime/errors.js'
import type { Problems } from '../../runtime/problems.js'
import type { Settings } from '../../settings/settings.js'
import type { Database } from '../../store/database.js'
import { openPool } from '../../store/pools.js'
import { Ranges } from '../../store/ranges.js'
import type { GapRow, SyncStatusRow } from '../../store/relations.js'

export interface EndpointState {
  url: string
  active: boolean
  up: boolean
  error?: string
}

/** What the database says of the chain. Any process can read it, whichever does the indexing. */
export interface Vitals extends SyncStatusRow {
  node_irreversible: number
  /** Since the last commit. */
  idle_seconds: number
  gaps: GapRow[]
  /** The name of the connections of the process that follows the head, if one does. */
  syncer: string | null
  partition_size: number
  max_retained_blocks: number
}

export interface Probe {
  /** Undefined if Postgres does not answer, or has nothing of the chain yet. */
  vitals?: Vitals
  /** Why Postgres does not answer. */
  error?: string
  endpoints: { ship: EndpointState[]; rpc: EndpointState[] }
}

type StoredVitals = Vitals & { endpoints: Partial<Probe['endpoints']> }

const PATIENCE_MS = 3000

const VITALS = `
  SELECT s.*, p.node_irreversible, p.endpoints, p.partition_size, p.max_retained_blocks,
    coalesce(extract(epoch FROM now() - s.updated_at), 0)::float8 AS idle_seconds,
    (SELECT coalesce(json_agg(g ORDER BY first_block), '[]') FROM public.block_gaps g WHERE g.chain = s.chain) AS gaps,
    (SELECT worker FROM internal.leases l WHERE l.chain = s.chain AND task = 'head' AND renewed_at + timeout > now()) AS syncer
  FROM public.sync_status s JOIN internal.progress p USING (chain) WHERE chain = $1`

/** A block that several contracts lack counts once. */
export const blocksIn = (gaps: GapRow[]): number =>
  Ranges.of(gaps.map(({ first_block, last_block }) => ({ first: first_block, last: last_block }))).size

/** Reads the vitals on a connection of its own, so that a busy pool is not taken for an outage. */
export class Prober {
  private readonly pool: pg.Pool
  private reading: Promise<Probe> | undefined

  private readonly chain: string
  private readonly rpc: RpcClient | undefined

  constructor({
    database,
    settings,
    rpc,
  }: { database: Database; settings: Settings; rpc: RpcClient | undefined; problems: Problems }) {
    this.chain = settings.CHAIN_NAME
    this.rpc = rpc
    this.pool = openPool({
      connectionString: database.url,
      application_name: 'shipgraph prober',
      max: 1,
      connectionTimeoutMillis: PATIENCE_MS,
      query_timeout: PATIENCE_MS,
    })
  }

  /** Probes that come together share one reading. */
  probe(): Promise<Probe> {
    this.reading ??= this.read().finally(() => {
      this.reading = undefined
    })
    return this.reading
  }

  close(): Promise<void> {
    return this.pool.end()
  }

  private async read(): Promise<Probe> {
    const { stored, error } = await this.pool.query<StoredVitals>(VITALS, [this.chain]).then(
      ({ rows }) => ({ stored: rows[0], error: undefined }),
      (failure) => ({ stored: undefined, error: messageOf(failure) }),
    )
    if (stored?.syncer) return { vitals: stored, endpoints: { ship: [], rpc: [], ...stored.endpoints } }

    // With no syncer, the stored head and endpoints are only as the last one left them.
    const signal = AbortSignal.timeout(PATIENCE_MS)
    const info = await this.rpc?.pinned(getInfo, signal).catch(() => undefined)
    const rpc = (this.rpc?.endpoints() ?? []).map((one) =>
      info || one.error ? one : { ...one, active: false, up: false, error: 'it does not answer' },
    )
    const endpoints = { ship: [], rpc }
    if (!stored) return { error, endpoints }
    const head = Math.max(stored.head_block, info?.head.num ?? 0)
    return { vitals: { ...stored, head_block: head, lag_blocks: head - (stored.last_block ?? 0) }, endpoints }
  }
}
