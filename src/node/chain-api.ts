import type { Position } from '../antelope/ship/protocol.js'
import { NodeError, type RpcCall } from './rpc-client.js'

export type { RpcCall }

export interface ChainInfo {
  chainId: string
  head: Position
  irreversible: Position
}

interface InfoAnswer {
  chain_id: string
  head_block_num: number
  head_block_id: string
  last_irreversible_block_num: number
  last_irreversible_block_id: string
}

export async function getInfo(call: RpcCall): Promise<ChainInfo> {
  const info = await call<InfoAnswer>('get_info', {})
  return {
    chainId: info.chain_id.toLowerCase(),
    head: { num: info.head_block_num, id: info.head_block_id.toLowerCase() },
    irreversible: { num: info.last_irreversible_block_num, id: info.last_irreversible_block_id.toLowerCase() },
  }
}

/** Undefined if there is no such account. */
export async function getRawAbi(call: RpcCall, account: string): Promise<Buffer | undefined> {
  try {
    return Buffer.from((await call<{ abi?: string }>('get_raw_abi', { account_name: account })).abi ?? '', 'base64')
  } catch (error) {
    // Older nodes let the database's own "unknown key" through.
    if (error instanceof NodeError && (error.kind === 'account_query_exception' || /unknown key/.test(error.message)))
      return undefined
    throw error
  }
}

/** Undefined if the node does not hold the block. */
export async function getBlockId(call: RpcCall, num: number): Promise<string | undefined> {
  try {
    const block = await call<{ id: string }>('get_block_info', { block_num: num }).catch((error) => {
      // EOSIO 2.0 has only get_block.
      if (error instanceof NodeError && error.status === 404)
        return call<{ id: string }>('get_block', { block_num_or_id: num })
      throw error
    })
    return block.id.toLowerCase()
  } catch (error) {
    if (error instanceof NodeError && error.kind === 'unknown_block_exception') return undefined
    throw error
  }
}
