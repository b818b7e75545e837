import { awaitRpc } from '../node/rpc/await-rpc.js'
import { getInfo } from '../node/rpc/chain-api.js'
import type { RpcClient } from '../node/rpc/client.js'
import { ShipEndpoints } from '../node/ship/endpoints.js'
import { UsageError } from '../runtime/errors.js'
import { publicUrl } from '../runtime/redact.js'
import { registerChain, storedChainId } from '../store/catalog/chains.js'
import { PartitionMaker } from '../store/partitions/partitions.js'
import type { Chain, ChainOptions } from './chain.js'
import { Retrier } from './retrier.js'
import { ThreadPool } from './threads/pool.js'

const RPC_PATIENCE_MS = 1000

/** Waits for a node, and checks it and the settings against what is stored. Rejects if the signal aborts first. */
export async function openChain(options: ChainOptions, signal: AbortSignal): Promise<Chain> {
  const { database, rpc, settings, log, metrics } = options
  const urls = [settings.SHIP_WS_URL ?? [], settings.SHIP_WS_URL_BACKUP ?? []].flat()
  if (urls.length === 0)
    throw new UsageError('SHIP_WS_URL is not set: give it the ws:// address of a State History node')
  const name = settings.CHAIN_NAME
  const ship = new ShipEndpoints({
    urls,
    stallMs: settings.SHIP_STALL_MS,
    maxMessageBytes: settings.SHIP_MAX_MESSAGE_MB * 2 ** 20,
    log,
    onFault: () => metrics.errors.inc({ source: 'ship' }),
  })
  const partitions = new PartitionMaker(database, name, settings.PARTITION_SIZE)
  const chain = { ...options, name, ship, partitions, threads: new ThreadPool(settings.DECODE_THREADS, log) }
  const register = (id: string): Promise<void> => {
    const rpcEndpoint = settings.RPC_URL ? publicUrl(settings.RPC_URL) : ''
    return registerChain(database, { name, id, rpcEndpoint, partitionSize: settings.PARTITION_SIZE })
  }
  await new Retrier(chain, 'starting').until(async () => {
    const stored = await storedChainId(database, name)
    ship.chainId = settings.CHAIN_ID ?? stored
    if (stored) await register(settings.CHAIN_ID ?? stored)
    const status = await ship.status(signal)
    const id = status.chainId ?? ship.chainId ?? (await chainIdOverRpc(rpc, signal))
    ship.chainId = id
    rpc?.expectChain(id)
    rpc?.noteHead(status.head.num)
    // RPC of another chain is the user's mistake. RPC that is down is no reason to hold up the stream.
    if (rpc) await awaitRpc(rpc, signal, RPC_PATIENCE_MS)
    if (!stored) await register(id)
    log.info(`SHiP is up: chain ${id}, head block ${status.head.num}`)
  }, signal)
  signal.throwIfAborted()
  return chain
}

async function chainIdOverRpc(rpc: RpcClient | undefined, signal: AbortSignal): Promise<string> {
  if (!rpc) throw new UsageError('this node does not tell its chain id over SHiP: set CHAIN_ID or RPC_URL')
  return (await rpc.pinned(getInfo, signal)).chainId
}
