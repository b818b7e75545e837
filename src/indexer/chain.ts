import type { Logger } from 'pino'
import { getInfo } from '../node/rpc/chain-api.js'
import type { RpcClient } from '../node/rpc/client.js'
import { ShipEndpoints } from '../node/ship/endpoints.js'
import { UsageError } from '../runtime/errors.js'
import type { Metrics } from '../runtime/metrics.js'
import type { Problems } from '../runtime/problems.js'
import { publicUrl } from '../runtime/redact.js'
import { sleep } from '../runtime/waiting.js'
import type { Settings } from '../settings/settings.js'
import { registerChain, storedChainId } from '../store/catalog/chains.js'
import type { ChangeListener } from '../store/changes/change-listener.js'
import type { Database } from '../store/database.js'
import { PartitionMaker } from '../store/history/partitions.js'
import type { Task } from '../store/progress/leases.js'
import { Retrier } from './retrier.js'

export interface ChainOptions {
  database: Database
  rpc: RpcClient | undefined
  settings: Settings
  log: Logger
  metrics: Metrics
  problems: Problems
  changes: ChangeListener
  /** Give up if nothing gets done for this long. By default it never does. */
  patienceMs?: number
}

/** All that the head syncer and the janitor need to work on one chain. */
export interface Chain extends ChainOptions {
  name: string
  ship: ShipEndpoints
  partitions: PartitionMaker
}

export const taskOf = ({ name, settings }: Chain, task: string): Task => ({
  chain: name,
  task,
  timeoutMs: settings.LEASE_TIMEOUT_MS,
})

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
  const chain = { ...options, name, ship, partitions: new PartitionMaker(database, name, settings.PARTITION_SIZE) }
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
    if (rpc) await checkRpc(rpc, signal)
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

/** RPC of another chain is the user's mistake. RPC that is down is no reason to hold up the stream. */
async function checkRpc(rpc: RpcClient, signal: AbortSignal): Promise<void> {
  const done = new AbortController()
  const answer = rpc.pinned(getInfo, AbortSignal.any([signal, done.signal])).catch((error) => {
    if (error instanceof UsageError) throw error
  })
  await Promise.race([answer, sleep(1000, done.signal)]).finally(() => done.abort())
}
