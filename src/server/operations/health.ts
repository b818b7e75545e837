import type { Settings } from '../../settings/settings.js'
import { partitionStart } from '../../store/partitions/partitions.js'
import type { EndpointState, Vitals } from '../../store/status/vitals.js'
import type { Cluster } from './cluster.js'
import type { ConsumerLag, ShownProblem } from './findings.js'
import { blocksIn, type Diagnosis, type Probe } from './prober.js'
import { POSTGRES_TASKS } from './reporter.js'

type Status = 'OK' | 'Warning' | 'Error'

export interface ServiceHealth {
  service: string
  status: Status
  service_data: {
    error?: string
    problems?: ShownProblem[]
    gaps?: Vitals['gaps']
    consumers?: ConsumerLag[]
    cluster?: Cluster
  } & Record<string, unknown>
  time: number
}

const BLOCKS_A_SECOND = 2
const MOST_GAPS = 100
const NO_SYNCER = 'no process follows the head'

/** Why the process cannot serve, if it cannot. */
export function whyNotReady({ vitals, error, endpoints }: Probe, { MAX_LAG_BLOCKS }: Settings): string | undefined {
  if (error) return `Postgres: ${error}`
  if (MAX_LAG_BLOCKS === undefined) return undefined
  if (!vitals?.last_block) return 'no block is stored yet'
  // While no node can be asked, the chain is taken to go on at its usual pace.
  const isBlind = ![...endpoints.ship, ...endpoints.rpc].some(({ up }) => up)
  const lag = vitals.lag_blocks + (isBlind ? Math.floor(vitals.idle_seconds * BLOCKS_A_SECOND) : 0)
  return lag > MAX_LAG_BLOCKS ? `the lag is ${isBlind ? 'about ' : ''}${lag} blocks, over MAX_LAG_BLOCKS` : undefined
}

/** In the form of Hyperion's /v2/health. */
export function healthReport(probe: Diagnosis, settings: Settings): { health: ServiceHealth[] } {
  const { vitals, error, endpoints, consumers, cluster } = probe
  const serviceOf = ({ task }: ShownProblem): string => {
    if (POSTGRES_TASKS.includes(task)) return 'Postgres'
    return consumers.some(({ name }) => name === task) ? 'Consumers' : 'Indexer'
  }
  const service = (name: string, status: Status, data: ServiceHealth['service_data']): ServiceHealth => {
    const problems = probe.problems.filter((problem) => serviceOf(problem) === name)
    const [worst] = problems
    if (!worst) return { service: name, status, service_data: data, time: Date.now() }
    return {
      service: name,
      status: status === 'Error' ? status : worst.severity,
      service_data: { ...data, error: data.error ?? `${worst.task}: ${worst.cause}`, problems },
      time: Date.now(),
    }
  }
  const node = (name: string, all: EndpointState[], ifNone: [Status, string]): ServiceHealth => {
    const down = all.filter(({ up }) => !up)
    const [status, why] =
      all.length === 0
        ? ifNone
        : [statusOf(down.length === all.length, down.length > 0), down[0] && `${down[0].url}: ${down[0].error}`]
    const data = { active_endpoint: activeOf(all), head_block_num: vitals?.head_block, endpoints: all, error: why }
    return service(name, status, data)
  }
  const missing = blocksIn(vitals?.gaps.filter(({ reason }) => reason !== 'skipped') ?? [])
  const problem = whyNotReady(probe, settings) ?? (vitals?.syncer ? undefined : NO_SYNCER)
  const pruning = vitals && vitals.max_retained_blocks > 0 ? { pruning: pruningOf(vitals, settings) } : {}
  return {
    health: [
      service('Postgres', error ? 'Error' : 'OK', { error, cluster }),
      node('SHiP', endpoints.ship, [
        'Error',
        error ? 'its state is kept in Postgres' : 'no process is connected to it',
      ]),
      node('RPC', endpoints.rpc, ['Warning', 'RPC_URL is not set']),
      service('Indexer', statusOf(problem !== undefined, missing > 0), {
        chain: settings.CHAIN_NAME,
        first_indexed_block: vitals?.first_block ?? null,
        last_indexed_block: vitals?.last_block ?? null,
        irreversible_block_num: vitals?.irreversible_block,
        head_block_num: vitals?.head_block,
        head_offset: vitals?.lag_blocks,
        missing_blocks: missing,
        gaps: vitals?.gaps.slice(0, MOST_GAPS),
        active_endpoint: activeOf(endpoints.ship),
        error: problem,
        ...pruning,
      }),
      ...(consumers.length > 0 ? [service('Consumers', 'OK', { consumers })] : []),
    ],
    ...pruning,
  }
}

const statusOf = (fails: boolean, warns: boolean): Status => (fails ? 'Error' : warns ? 'Warning' : 'OK')

const activeOf = (endpoints: EndpointState[]): string | null => endpoints.find(({ active }) => active)?.url ?? null

/** A partition is dropped when the tip enters a new one, once the window is full. */
function pruningOf({ last_block, partition_size, max_retained_blocks }: Vitals, settings: Settings): object {
  const tip = last_block ?? 1
  const nextAt = Math.max(partitionStart(tip, partition_size), max_retained_blocks + 1) + partition_size
  return {
    auto_pruning_enabled: true,
    max_retained_blocks,
    pruning_check_interval_sec: settings.JANITOR_INTERVAL_MS / 1000,
    next_prune_eta_sec: Math.ceil((nextAt - tip) / BLOCKS_A_SECOND),
  }
}
