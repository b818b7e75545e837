import { NameSet, nameToBigInt } from '../../antelope/name.js'
import type { ShipProtocol } from '../../antelope/ship/protocol.js'

/** Made at genesis, with an authority that nobody can satisfy. So no later block changes it. */
const UNCHANGING_ACCOUNT = 'eosio.null'
const UNCHANGING_BYTES = Buffer.alloc(8)
UNCHANGING_BYTES.writeBigUInt64LE(nameToBigInt(UNCHANGING_ACCOUNT))

/** Whether the deltas list the account. */
export function listsAccount(protocol: ShipProtocol, deltas: Buffer, account: string): boolean {
  return protocol.scanDeltas(deltas, new NameSet([account])).abis.length > 0
}

/**
 * Whether a block's deltas are the node's whole state, and not what the block changed. A node writes that when it
 * begins its state log. Logs can be pruned and joined, so where a log begins proves nothing either way.
 */
export function isWholeState(protocol: ShipProtocol, block: number, deltas: Buffer): boolean {
  // At genesis, the whole state is what changed. Older nodes put it in block 2.
  return block > 2 && deltas.includes(UNCHANGING_BYTES) && listsAccount(protocol, deltas, UNCHANGING_ACCOUNT)
}
