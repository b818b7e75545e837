import { existsSync } from 'node:fs'
import { join } from 'node:path'
import type { AbiDefinition } from '../../antelope/abi.js'
import { ContractAbi } from '../../antelope/contract-abi.js'
import { DevChain } from '../../devchain/dev-chain.js'
import { getRawAbi } from '../../node/rpc/chain-api.js'
import { messageOf } from '../../runtime/errors.js'
import { listChains } from '../../store/catalog/chains.js'
import { readWhitelist } from '../../store/catalog/whitelist.js'
import type { Database } from '../../store/database.js'
import { distinctAbis } from '../../store/history/abi-versions.js'
import { readStoredNames } from '../../store/history/stored-names.js'
import type { MappingFiles } from '../../whitelist/load.js'
import type { Entry } from '../../whitelist/manifest.js'
import type { Context } from '../context.js'
import { hasNode, isSimulated, SIMULATED_CHAIN } from '../simulated-chain.js'
import { withFiles, withSamples } from '../whitelist-files.js'

export interface KnownContract {
  name: string
  /** Every version that its data may be decoded with, the newest first. */
  abis: AbiDefinition[]
  /** The names that the database has. A contract may use some that no ABI of it lists. */
  stored: { actions: string[]; tables: string[] }
  /** Why the node could not be asked, if its ABI had to come from there. */
  failure?: string
}

/** A chain's whitelist as it is once the files are applied, and each contract that it names. */
export interface KnownContracts {
  chain: string
  entries: Entry[]
  contracts: KnownContract[]
}

/** The database, unless it is the embedded one and has yet to be made. */
export async function existingDatabase(context: Context): Promise<Database | undefined> {
  const { PG_DATABASE_URL, DATA_DIR } = context.settings
  return PG_DATABASE_URL || existsSync(join(DATA_DIR, 'postgres')) ? context.database() : undefined
}

/** An ABI comes from the database. One that is not there comes from the node, or from the simulated chain. */
export async function readContracts(
  context: Context,
  database: Database | undefined,
  ownFiles: MappingFiles,
): Promise<KnownContracts> {
  const { chain, simulated } = await chainInUse(context, database, ownFiles)
  const files = simulated ? withSamples(ownFiles) : ownFiles
  const whitelist = database ? await readWhitelist(database, chain) : { entries: [], mappings: [] }
  const entries = withFiles(whitelist.entries, files, chain)
  const mappings = [...files.mappings, ...whitelist.mappings].filter((mapping) => mapping.chain === chain)
  const contracts: KnownContract[] = []
  let failure: string | undefined
  for (const name of [...new Set(entries.map(({ contract }) => contract))].filter((name) => name !== '*').sort()) {
    const abis = database ? await distinctAbis(database, chain, name) : []
    if (abis.length === 0 && !failure) {
      try {
        const present = simulated
          ? new DevChain({ governed: true }).ledger.state.accounts.get(name)
          : await abiOnNode(context, name)
        if (present) abis.push(present)
      } catch (error) {
        context.signal.throwIfAborted()
        failure = messageOf(error)
      }
    }
    const overrides = mappings.find(({ contract }) => contract === name)?.abiOverrides ?? []
    abis.push(...overrides.map(({ abi }) => abi))
    const stored = database ? await readStoredNames(database, chain, name) : { actions: [], tables: [] }
    contracts.push({ name, abis, stored, failure: abis.length === 0 ? failure : undefined })
  }
  return { chain, entries, contracts }
}

/** The stored chain that other commands work on, or else the one that `shipgraph dev` would index. */
async function chainInUse(
  context: Context,
  database: Database | undefined,
  { manifests }: MappingFiles,
): Promise<{ chain: string; simulated: boolean }> {
  const { settings, rpc } = context
  const name = database ? await context.storedChainName() : settings.CHAIN_NAME
  const stored = database && (await listChains(database)).find((one) => one.name === name && one.state === 'stored')
  if (stored) return { chain: name, simulated: isSimulated(stored) }
  const chains = manifests.flatMap(({ entries }) => entries.map(({ chain }) => chain))
  const isReal = hasNode(settings) || (rpc && chains.includes(name))
  return isReal ? { chain: name, simulated: false } : { chain: SIMULATED_CHAIN, simulated: true }
}

async function abiOnNode({ rpc, signal }: Context, contract: string): Promise<AbiDefinition | undefined> {
  const raw = await rpc?.pinned((call) => getRawAbi(call, contract), signal)
  return raw && ContractAbi.fromBytes(raw).definition
}
