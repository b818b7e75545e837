import type { Cluster, Share } from '../server/operations/cluster.js'
import type { DiskUse, Growing } from '../store/status/disk-use.js'
import type { ChainStatus } from '../store/status/status.js'
import { size } from './figures.js'

const MOST_CONTRACTS = 20

const growing = ({ bytes, growth_bytes_per_day }: Growing): string =>
  `${size(bytes)}, growing by about ${size(growth_bytes_per_day)} a day`

export function describeDisk({ contracts, oversized_partition: oversized, ...all }: DiskUse): string[] {
  const lines = contracts
    .slice(0, MOST_CONTRACTS)
    .map((one) => `${one.contract}: ${one.bytes > 0 ? `about ${growing(one)}` : 'too little to estimate'}`)
  const rest = contracts.slice(MOST_CONTRACTS)
  if (rest.length > 0)
    lines.push(`${rest.length} more contracts: about ${size(rest.reduce((sum, { bytes }) => sum + bytes, 0))}`)
  if (oversized) {
    lines.push(
      `a full partition will take about ${size(oversized.bytes)}, which makes writing slow: ` +
        `consider a new database with PARTITION_SIZE=${oversized.advised_partition_size}`,
    )
  }
  return [growing(all), ...lines]
}

export function describeCluster({ coordinator, workers }: Cluster): string[] {
  const servers = [coordinator, ...workers]
  const total = servers.reduce((sum, { bytes }) => sum + (bytes ?? Number.NaN), 0)
  const shareOf = ({ shards, bytes }: Share): string =>
    `${shards} ${shards === 1 ? 'shard' : 'shards'}, ${bytes === null ? 'size unknown' : size(bytes)}` +
    (bytes && total ? ` (${Math.round((100 * bytes) / total)}%)` : '')
  return [
    `coordinator: ${shareOf(coordinator)}`,
    ...workers.map((worker) => `worker ${worker.name}: ${shareOf(worker)}${worker.up ? '' : ', down'}`),
  ]
}

export function describeOmissions({ omit, omissions }: ChainStatus): string[] {
  return [
    ...(omit.length > 0 ? [`OMIT=${omit} is in force`] : []),
    ...omissions.map(({ part, first_block, last_block }) => `${part}: blocks ${first_block} to ${last_block}`),
  ]
}
