import { type Chain, taskOf } from '../../indexer/chain.js'
import { tryLease } from '../../store/progress/leases.js'

/**
 * Runs `work` unless another has the partition, and returns whether it did. Two statements that build indexes on one
 * table would keep cancelling each other. The janitors of all chains share these leases.
 */
export function withPartition(
  chain: Chain,
  partition: { chain: string; first: number },
  work: (signal: AbortSignal) => Promise<void>,
  signal: AbortSignal,
): Promise<boolean> {
  const task = { ...taskOf(chain, `partition ${partition.chain} ${partition.first}`), chain: '*' }
  return tryLease(chain.database, task, (lease) => work(lease.signal), signal)
}
