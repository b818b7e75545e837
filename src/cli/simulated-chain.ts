// The chain that `shipgraph dev` simulates. Its node has no fixed port, so it leaves its address in DATA_DIR, where
// the commands that run beside it look.
import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { DEV_CHAIN_ID, DevChain } from '../devchain/dev-chain.js'
import type { DevNode } from '../devchain/dev-node.js'
import { UsageError } from '../runtime/errors.js'
import type { Shutdown } from '../runtime/shutdown.js'
import type { Settings } from '../settings/settings.js'
import type { KnownChain } from '../store/catalog/chains.js'

export const SIMULATED_CHAIN = 'dev'

type Address = Pick<DevNode, 'shipUrl' | 'rpcUrl'>

export const hasNode = ({ SHIP_WS_URL, SHIP_WS_URL_BACKUP }: Settings): boolean =>
  Boolean(SHIP_WS_URL || SHIP_WS_URL_BACKUP)

/** A real chain may be called `dev` too. */
export const isSimulated = ({ name, id }: KnownChain): boolean => name === SIMULATED_CHAIN && id === DEV_CHAIN_ID

export const blocksFile = ({ DATA_DIR }: Settings): string => join(DATA_DIR, 'dev-chain.jsonl')
const addressFile = ({ DATA_DIR }: Settings): string => join(DATA_DIR, 'dev-node.json')

export function withSimulatedNode(settings: Settings, { shipUrl, rpcUrl }: Address): Settings {
  return {
    ...settings,
    SHIP_WS_URL: shipUrl,
    SHIP_WS_URL_BACKUP: undefined,
    RPC_URL: rpcUrl,
    RPC_URL_BACKUP: undefined,
    CHAIN_NAME: SIMULATED_CHAIN,
    CHAIN_ID: undefined,
    INDEX_FROM_BLOCK: 0,
  }
}

export function publishAddress(settings: Settings, { shipUrl, rpcUrl }: Address, shutdown: Shutdown): void {
  const file = addressFile(settings)
  writeFileSync(`${file}.new`, JSON.stringify({ pid: process.pid, shipUrl, rpcUrl }))
  renameSync(`${file}.new`, file)
  shutdown.defer(() => rmSync(file, { force: true }))
}

/** The node of the `shipgraph dev` that runs, or else one that serves the chain as it was left. */
export async function findSimulatedNode(settings: Settings, shutdown: Shutdown): Promise<Address> {
  if (existsSync(addressFile(settings))) {
    const published: Address & { pid: number } = JSON.parse(readFileSync(addressFile(settings), 'utf8'))
    if (isRunning(published.pid)) return published
  }
  const file = blocksFile(settings)
  if (!existsSync(file)) {
    throw new UsageError(
      `the simulated chain's blocks are not in ${file}: run this in the folder of \`shipgraph dev\`, with its DATA_DIR`,
    )
  }
  const { startDevNode } = await import('../devchain/dev-node.js')
  const node = await startDevNode(new DevChain({ file }))
  shutdown.defer(node.close)
  return node
}

/** The next `shipgraph dev` begins at genesis. An old chain's node may no longer hold its first blocks. */
export function forgetSimulatedChain(settings: Settings): void {
  rmSync(blocksFile(settings), { force: true })
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0)
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM'
  }
}
