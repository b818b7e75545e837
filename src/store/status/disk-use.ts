import { Ranges } from '../../runtime/ranges.js'
import type { Coverage } from '../gaps/coverage.js'
import { partitionStart } from '../partitions/partitions.js'
import { addUp, type PartitionSize, type Size } from '../partitions/sizes.js'

export interface Growing {
  bytes: number
  /** At the pace of the newest blocks, and before retention drops any. */
  growth_bytes_per_day: number
}

export interface DiskUse extends Growing {
  /** The growth and each contract's share are worked out from samples. */
  is_estimate: true
  /** The largest first. The table `blocks` belongs to none of them. */
  contracts: (Growing & { contract: string })[]
  /** Set if a full partition will be far too large. */
  oversized_partition: { bytes: number; advised_partition_size: number } | null
}

/** Antelope makes a block every half second. */
const BLOCKS_A_DAY = 172_800
const [GOOD_PARTITION_BYTES, OVERSIZED_PARTITION_BYTES] = [10e9, 100e9]
/** What a partition takes with one row in each table, and what a block takes that holds nothing. */
const [NEW_PARTITION_BYTES, EMPTY_BLOCK_BYTES] = [250e3, 245]
/** Less data than this is no ground for a warning. */
const TELLING_BYTES = 10e6

export function diskUse({ progress, whitelist }: Coverage, partitions: PartitionSize[], rows: Size): DiskUse {
  const { tip, stored, partition_size } = progress
  // The tip's partition may have only begun, so the one before it counts too.
  const newest = partitions.filter(
    ({ first }) => first <= tip && first >= partitionStart(tip, partition_size) - partition_size,
  )
  const blocks = stored.intersect(Ranges.of(newest)).size
  const [all, recent] = [sumOf([...partitions, rows]), sumOf(newest)]
  const grown = Math.max(recent.bytes - newest.length * NEW_PARTITION_BYTES, blocks * EMPTY_BLOCK_BYTES)
  /** What a share of the recent bytes comes to in so many blocks. */
  const over = (count: number, bytes: number): number =>
    blocks > 0 && bytes > 0 ? Math.round((bytes / recent.bytes) * (grown / blocks) * count) : 0
  const recentBytes = new Map(Object.entries(recent.contracts))
  const whitelisted = whitelist.entries
    .filter(({ contract }) => contract !== '*')
    .map(({ contract }) => ({ [contract]: 0 }))
  const fullBytes = over(partition_size, recent.bytes)
  return {
    bytes: all.bytes,
    growth_bytes_per_day: over(BLOCKS_A_DAY, recent.bytes),
    is_estimate: true,
    contracts: Object.entries(addUp([all.contracts, ...whitelisted]))
      .map(([contract, bytes]) => ({
        contract,
        bytes,
        growth_bytes_per_day: over(BLOCKS_A_DAY, recentBytes.get(contract) ?? 0),
      }))
      .sort((a, b) => b.bytes - a.bytes),
    oversized_partition:
      recent.bytes > TELLING_BYTES && fullBytes > OVERSIZED_PARTITION_BYTES
        ? { bytes: fullBytes, advised_partition_size: rounded((partition_size * GOOD_PARTITION_BYTES) / fullBytes) }
        : null,
  }
}

const sumOf = (sizes: Size[]): Size => ({
  bytes: sizes.reduce((sum, { bytes }) => sum + bytes, 0),
  contracts: addUp(sizes.map(({ contracts }) => contracts)),
})

const rounded = (blocks: number): number => Math.ceil(Number(blocks.toPrecision(1)))
