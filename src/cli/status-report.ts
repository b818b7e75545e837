import { sleep } from '../runtime/waiting.js'
import { lacksShards } from '../server/operations/cluster.js'
import { type Diagnosis, Prober } from '../server/operations/prober.js'
import { MEASURING_MS } from '../store/citus/workers.js'
import { readSnapshot } from '../store/progress/progress.js'
import { type ChainStatus, readStatus } from '../store/status/status.js'
import type { Context } from './context.js'
import { count } from './figures.js'

type Entry = ChainStatus['whitelist'][number]

/** What `status` shows of one chain. */
export interface StatusReport extends ChainStatus, Pick<Diagnosis, 'problems' | 'consumers' | 'cluster'> {
  /** No node told its head, so `head_block` is as it was last recorded. */
  head_is_stale: boolean
  backfill: ChainStatus['backfill'] & { seconds_left: number | null }
  whitelist: (Entry & { why_not_ready: string | null })[]
}

const SAMPLE_MS = 2000
/** A person asks when things are slow, and can wait longer than a load balancer's probe. */
const TIMEOUT_MS = 8000

/** Undefined if the chain is not stored. `hasNode`: the nodes in the settings are this chain's. */
export async function reportOn(context: Context, chain: string, hasNode: boolean): Promise<StatusReport | undefined> {
  const database = await context.connect()
  const read = (measures: boolean): Promise<ChainStatus | undefined> =>
    readSnapshot(database, (session) => readStatus(session, chain, { measures }))
  const sampledAt = performance.now()
  const before = await read(false)
  if (!before) return undefined
  const [diagnosis] = await Promise.all([
    diagnoseChain(context, chain, hasNode),
    before.backfill.jobs > 0 && sleep(SAMPLE_MS, context.signal),
  ])
  const sampledMs = performance.now() - sampledAt
  const stored = await read(!lacksShards(diagnosis.cluster))
  if (!stored) return undefined
  const left = stored.backfill.left_blocks
  const perSecond = ((before.backfill.left_blocks - left) * 1000) / sampledMs
  const head_block = Math.max(stored.head_block, diagnosis.vitals?.head_block ?? 0)
  const status = { ...stored, head_block, lag_blocks: head_block - (stored.last_block ?? 0) }
  return {
    ...status,
    head_is_stale: diagnosis.isHeadStale ?? false,
    backfill: { ...status.backfill, seconds_left: left === 0 ? 0 : perSecond > 0 ? Math.ceil(left / perSecond) : null },
    whitelist: status.whitelist.map((entry) => ({
      ...entry,
      why_not_ready: entry.history_ready ? null : whyNotReady(entry, status, diagnosis),
    })),
    problems: diagnosis.problems,
    consumers: diagnosis.consumers,
    cluster: diagnosis.cluster,
  }
}

/** As the health route does. */
export async function diagnoseChain(context: Context, chain: string, hasNode: boolean): Promise<Diagnosis> {
  const noShip = { SHIP_WS_URL: undefined, SHIP_WS_URL_BACKUP: undefined }
  const prober = new Prober({
    database: await context.connect(),
    settings: { ...context.settings, CHAIN_NAME: chain, ...(hasNode ? {} : noShip) },
    rpc: hasNode ? context.rpc : undefined,
    problems: context.problems,
    timeoutMs: TIMEOUT_MS,
    sizePatienceMs: MEASURING_MS,
  })
  const diagnosis = await prober.diagnose().finally(() => prober.close())
  if (diagnosis.error) throw new Error(`the problems of ${chain} cannot be read from Postgres: ${diagnosis.error}`)
  return diagnosis
}

function whyNotReady(entry: Entry, status: ChainStatus, { vitals, roles }: Diagnosis): string {
  const loading = status.state_loads.filter(({ contract, done }) => !done && ['*', contract].includes(entry.contract))
  const isBehind = (status.last_block ?? 0) < Math.max(vitals?.node_irreversible ?? 0, 1)
  const isUnavailable = status.backfill.left_blocks === 0 && status.gaps.some(({ reason }) => reason === 'unavailable')
  const reasons = [
    entry.left_blocks > 0 && `${count(entry.left_blocks)} blocks ${isUnavailable ? 'are unavailable' : 'to go'}`,
    entry.rewrite_blocks > 0 && `${count(entry.rewrite_blocks)} blocks to store again`,
    loading.length > 0 && `${count(loading.length)} ${loading.length === 1 ? 'table' : 'tables'} to load`,
    isBehind && `the indexer is ${count(status.lag_blocks)} blocks behind the node`,
  ].filter(Boolean)
  if (reasons.length > 0) return reasons.join(', ')
  return roles.includes('janitor')
    ? 'its state and ABIs are yet to be confirmed, which takes RPC_URL unless all its history is stored'
    : 'no janitor is running to confirm its state and ABIs'
}
