import type { Entry } from '../../whitelist/manifest.js'
import { selectScopes } from '../../whitelist/selection.js'
import type { ServiceHealth } from './health.js'
import type { Head } from './node-head.js'
import { blocksIn, type Probe } from './prober.js'

/** The services that validators look for, under Hyperion's names. They repeat what our own say. */
export function hyperionServices(ours: ServiceHealth[], { vitals }: Probe, node: Head | undefined): ServiceHealth[] {
  const statusOf = (...names: string[]): ServiceHealth['status'] => {
    const statuses = ours.filter(({ service }) => names.includes(service)).map(({ status }) => status)
    return (['Error', 'Warning'] as const).find((status) => statuses.includes(status)) ?? 'OK'
  }
  const time = Date.now()
  const [first, last] = [vitals?.first_block ?? 0, vitals?.last_block ?? 0]
  const span = last > 0 ? last - first + 1 : 0
  const gaps = vitals?.gaps.map((gap) => ({ ...gap, first_block: Math.max(gap.first_block, first) })) ?? []
  const missing = blocksIn(gaps.filter(({ reason, contract }) => reason !== 'skipped' || contract === null))
  return [
    {
      service: 'NodeosRPC',
      status: statusOf('RPC'),
      service_data: {
        head_block_num: node?.head.num ?? vitals?.head_block,
        head_block_time: node?.headTime,
        // Clients read it as unsigned, and a node makes a block ahead of its time.
        time_offset: node?.headTime && Math.max(0, time - Date.parse(`${node.headTime}Z`)),
        last_irreversible_block: node?.irreversible.num ?? vitals?.node_irreversible,
        chain_id: node?.chainId ?? vitals?.chain_id,
      },
      time,
    },
    {
      service: 'Elasticsearch',
      status: statusOf('Postgres', 'Indexer'),
      service_data: {
        active_shards: statusOf('Postgres') === 'Error' ? '0.0%' : '100.0%',
        head_offset: vitals?.lag_blocks,
        first_indexed_block: first,
        last_indexed_block: last,
        total_indexed_blocks: span - missing,
        missing_blocks: missing,
        missing_pct: `${(span > 0 ? (100 * missing) / span : 0).toFixed(2)}%`,
      },
      time,
    },
  ]
}

/** What Hyperion's settings would be, for this whitelist. */
export function hyperionFeatures(entries: Entry[], servesApi: boolean): object {
  const withTables = entries.filter(({ tables }) => tables.length > 0)
  const stores = (contract: string, table: string): boolean => selectScopes(withTables, contract, table) !== undefined
  const [traces, deltas] = [entries.some(({ actions }) => actions.length > 0), withTables.length > 0]
  const ofAll = selectScopes(withTables, '*', '*')
  return {
    streaming: { enable: servesApi, traces: servesApi && traces, deltas: servesApi && deltas },
    tables: {
      proposals: stores('eosio.msig', 'approvals2'),
      accounts: withTables.some((entry) => selectScopes([entry], entry.contract, 'accounts')),
      voters: stores('eosio', 'voters'),
    },
    index_deltas: deltas,
    index_transfer_memo: traces,
    index_all_deltas: ofAll?.only === null,
    deferred_trx: false,
    failed_trx: false,
    resource_limits: false,
    resource_usage: false,
  }
}
