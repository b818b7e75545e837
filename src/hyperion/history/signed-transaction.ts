import { NodeError } from '../../node/rpc/errors.js'
import { NotForwarded } from '../../node/rpc/forwarder.js'
import type { Context } from '../api/context.js'

interface Packed {
  id: string
  signatures: string[]
  compression: string | number
  packed_context_free_data: string
  context_free_data: string[]
  packed_trx: string
  transaction: object
}

interface Block {
  id?: string
  /** A deferred transaction is there only by its id. */
  transactions?: { trx?: Packed | string }[]
}

export interface Signed {
  /** In its block. */
  place: number
  signatures?: string[]
  packed?: [1, object]
  unpacked?: object
}

/** What only the block itself tells of a transaction. Undefined if no node gives that block, or it is not in there. */
export async function signedTransaction(
  context: Context,
  id: string,
  blockNum: number,
  blockId: string | undefined,
): Promise<Signed | undefined> {
  const block = await readBlock(context, blockNum)
  // The node may be on another branch.
  const receipts = (block?.id === blockId && block?.transactions) || []
  const place = receipts.findIndex(({ trx }) => (typeof trx === 'string' ? trx : trx?.id) === id)
  const trx = receipts[place]?.trx
  if (typeof trx !== 'object') return trx ? { place } : undefined
  const { signatures, compression, packed_context_free_data, context_free_data, packed_trx, transaction } = trx
  return {
    place,
    signatures,
    packed: [1, { signatures, compression, packed_context_free_data, packed_trx }],
    unpacked: { ...transaction, signatures, context_free_data },
  }
}

/** The traces are worth giving without it, and the RPC client shows an outage as a problem. */
async function readBlock(context: Context, block: number): Promise<Block | undefined> {
  if (!context.hasNode) return undefined
  try {
    return await context.askNode<Block>('get_block', { block_num_or_id: block })
  } catch (error) {
    if (error instanceof NodeError || error instanceof NotForwarded) return undefined
    throw error
  }
}
