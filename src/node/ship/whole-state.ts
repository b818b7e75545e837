import { NameSet } from '../../antelope/name.js'
import type { ShipProtocol } from '../../antelope/ship/protocol.js'

export const SYSTEM_ACCOUNT = new NameSet(['eosio'])
/** Made at genesis, with an authority that nobody can satisfy. So no later block changes it. */
const UNCHANGING_ACCOUNT = new NameSet(['eosio.null'])

/**
 * Whether a block's deltas are the node's whole state, and not what the block changed. A node writes that when it
 * begins its state log. Logs can be pruned and joined, so where a log begins proves nothing either way.
 */
export function isWholeState(protocol: ShipProtocol, block: number, deltas: Buffer): boolean {
  // At genesis, the whole state is what changed. Older nodes put it in block 2.
  return block > 2 && protocol.listsAccount(deltas, UNCHANGING_ACCOUNT)
}
