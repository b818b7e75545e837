import { sql } from 'kysely'
import { messageOf } from '../../runtime/errors.js'
import type { Settings } from '../../settings/settings.js'
import type { Database } from '../../store/database.js'
import { partitionStart } from '../../store/partitions.js'
import type { GapRow, SyncStatusRow } from '../../store/relations.js'

export interface EndpointState {
  url: string
  active: boolean
  up: boolean
  error?: string
}

/** What the database says of the chain. Any process can read it, whichever does the indexing. */
export interface Vitals extends SyncStatusRow {
  endpoints: { ship?: EndpointState[]; rpc?: EndpointState[] }
  gaps: GapRow[]
  has_syncer: boolean
  partition_size: number
  max_retained_blocks: number
}

export type Probe = { vitals: Vitals | undefined; error?: undefined } | { vitals?: undefined; error: string }

const PATIENCE_MS = 3000
const BLOCKS_A_SECOND = 2

/** Reads the vitals. Probes that come together share one statement, so that a Postgres that hangs is not piled on. */
export class Prober {
  private reading: Promise<Probe> | undefined

  constructor(
    private readonly database: Database,
    private readonly chain: string,
  ) {}

  probe(): Promise<Probe> {
    this.reading ??= this.database
      .first(sql<Vitals>`
        SELECT s.*, p.endpoints, p.partition_size, p.max_retained_blocks,
          (SELECT coalesce(json_agg(g ORDER BY first_block), '[]') FROM public.block_gaps g WHERE g.chain = s.chain) AS gaps,
          EXISTS (SELECT FROM internal.leases l WHERE l.chain = s.chain AND task = 'head' AND renewed_at + timeout > now()) AS has_syncer
        FROM public.sync_status s JOIN internal.progress p USING (chain) WHERE chain = ${this.chain}`)
      .then(
        (vitals) => ({ vitals }),
        (error) => ({ error: messageOf(error) }),
      )
      .finally(() => {
        this.reading = undefined
      })
    return Promise.race([
      this.reading,
      new Promise<Probe>((resolve) => setTimeout(() => resolve({ error: 'it does not answer' }), PATIENCE_MS).unref()),
    ])
  }
}

export const blocksIn = (gaps: GapRow[]): number =>
  gaps.reduce((sum, gap) => sum + gap.last_block - gap.first_block + 1, 0)

/** Why the process cannot serve, if it cannot. */
export function whyNotReady({ vitals, error }: Probe, { MAX_LAG_BLOCKS }: Settings): string | undefined {
  if (error) return `Postgres: ${error}`
  if (MAX_LAG_BLOCKS === undefined) return undefined
  if (!vitals?.last_block) return 'no block is stored yet'
  return vitals.lag_blocks > MAX_LAG_BLOCKS ? `the lag is ${vitals.lag_blocks} blocks, over MAX_LAG_BLOCKS` : undefined
}

/** In the form of Hyperion's /v2/health. */
export function healthReport(probe: Probe, settings: Settings): { health: { service: string; status: string }[] } {
  const { vitals, error } = probe
  const service = (service: string, status: string, service_data: object) => ({
    service,
    status,
    service_data,
    time: Date.now(),
  })
  const node = (name: string, endpoints: EndpointState[] = [], needed = true) => {
    const active = endpoints.find((one) => one.active)
    const status = !endpoints.some((one) => one.up)
      ? needed
        ? 'Error'
        : 'Warning'
      : endpoints.every((one) => one.up)
        ? 'OK'
        : 'Warning'
    return service(name, status, {
      active_endpoint: active?.url ?? null,
      head_block_num: vitals?.head_block,
      endpoints,
    })
  }
  const missing = blocksIn(vitals?.gaps.filter(({ reason }) => reason !== 'skipped') ?? [])
  const problem = whyNotReady(probe, settings) ?? (vitals?.has_syncer ? undefined : 'no process follows the head')
  const window = vitals?.max_retained_blocks ?? 0
  const tip = vitals?.last_block ?? 1
  const pruning = vitals &&
    window > 0 && {
      auto_pruning_enabled: true,
      max_retained_blocks: window,
      pruning_check_interval_sec: settings.JANITOR_INTERVAL_MS / 1000,
      next_prune_eta_sec: Math.ceil(
        (Math.max(partitionStart(tip, vitals.partition_size), window + 1) + vitals.partition_size - tip) /
          BLOCKS_A_SECOND,
      ),
    }
  const indexer = {
    chain: settings.CHAIN_NAME,
    first_indexed_block: vitals?.first_block ?? null,
    last_indexed_block: vitals?.last_block ?? null,
    irreversible_block_num: vitals?.irreversible_block,
    head_block_num: vitals?.head_block,
    head_offset: vitals?.lag_blocks,
    missing_blocks: missing,
    gaps: vitals?.gaps.slice(0, 100),
    active_endpoint: vitals?.endpoints.ship?.find((one) => one.active)?.url ?? null,
    problem,
    ...(pruning && { pruning }),
  }
  return {
    health: [
      service('Postgres', error ? 'Error' : 'OK', { error }),
      node('SHiP', vitals?.endpoints.ship),
      node('RPC', vitals?.endpoints.rpc, vitals?.endpoints.rpc?.length !== 0),
      service('Indexer', problem ? 'Error' : missing > 0 ? 'Warning' : 'OK', indexer),
    ],
    ...(pruning && { pruning }),
  }
}
