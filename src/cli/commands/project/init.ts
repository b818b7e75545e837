import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { ContractAbi } from '../../../antelope/contract-abi.js'
import { isName } from '../../../antelope/name.js'
import { getRawAbi } from '../../../node/rpc/chain-api.js'
import { UsageError } from '../../../runtime/errors.js'
import { printable } from '../../../runtime/redact.js'
import { ENV_FILE } from '../../../settings/env-file.js'
import { hyperionPreset } from '../../../whitelist/hyperion-preset.js'
import { loadMappingsFolder, type MappingFiles } from '../../../whitelist/load.js'
import { starterMapping } from '../../../whitelist/starter-mapping.js'
import type { Context } from '../../context.js'
import { freeYamlPath, PACKAGE_FOLDER, writeNewFile, yamlOf } from '../../project-files.js'

// By default nodeos refuses a request to any name, even localhost.
const USUAL_RPC_URL = 'http://127.0.0.1:8888'
const packaged = (path: string): string => readFileSync(join(PACKAGE_FOLDER, path), 'utf8')

const SIZE_WARNING =
  'this preset stores every action and every row of the chain, which on a busy chain is tens of GB a day: ' +
  'before the first start, narrow it or choose PARTITION_SIZE, as docs/guides/hyperion.md explains'

export async function init(context: Context, contracts: string[], { preset }: { preset?: string }): Promise<void> {
  const { MAPPINGS_DIR, CHAIN_NAME: chain, SHIP_WS_URL } = context.settings
  const found = loadMappingsFolder(MAPPINGS_DIR)
  // Every ABI is read first, so that a wrong name leaves nothing half made.
  const abis = new Map<string, ContractAbi>()
  for (const contract of contracts) abis.set(contract, await readAbi(context, contract))
  if (preset) writeHyperionPreset(context, found)
  const { manifests, mappings } = preset ? loadMappingsFolder(MAPPINGS_DIR) : found

  for (const [contract, { definition }] of abis) {
    const isThis = (one: { chain: string; contract: string }): boolean =>
      one.chain === chain && one.contract === contract
    const whitelist = [{ chain, contract, actions: ['*'], tables: ['*'] }]
    const app = manifests.find(({ entries }) => entries.some(isThis))
    if (app) context.print(printable(`kept the manifest of ${app.appName}, which lists ${contract}`))
    else writeDocument(context, contract, '.manifest', { app_name: `${contract} on ${chain}`, whitelist })
    if (mappings.some(isThis)) context.print(`kept the mapping of ${contract}`)
    else if (definition) writeDocument(context, contract, '', { chain, contract, tables: starterMapping(definition) })
  }
  if (contracts.length + manifests.length === 0)
    writeNewFile(context, join(MAPPINGS_DIR, 'dev', 'sample.yml'), packaged('mappings/dev/sample.yml'))
  writeNewFile(context, ENV_FILE, envFile(context))
  // A checkout has its own.
  if (resolve(PACKAGE_FOLDER) !== process.cwd()) {
    writeNewFile(context, 'compose.yml', packaged('docker/project.compose.yml'))
    // Compose mounts this folder, and would make a missing one as root.
    writeNewFile(context, join('plugins', '.gitkeep'), '')
    writeNewFile(context, '.gitignore', '.env\n.data\n.repair\nnode_modules\n')
  }
  const shipgraph = commandAsTyped()
  const nodeSettings = `  SHIP_WS_URL=ws://127.0.0.1:8080\n  RPC_URL=${USUAL_RPC_URL}`
  if (preset) context.log.warn(SIZE_WARNING)
  if (contracts.length > 0 || (preset && SHIP_WS_URL)) context.print(`next: ${shipgraph} start`)
  else if (preset) context.print(`next: name your node in .env, and run ${shipgraph} start:\n${nodeSettings}`)
  else
    context.print(
      `next: ${shipgraph} dev; or name your node in .env, and run ${shipgraph} init CONTRACT:\n${nodeSettings}`,
    )
}

function writeDocument(context: Context, name: string, suffix: string, document: object): void {
  const { MAPPINGS_DIR, CHAIN_NAME } = context.settings
  writeNewFile(context, freeYamlPath(join(MAPPINGS_DIR, CHAIN_NAME), name, suffix), yamlOf(document))
}

function writeHyperionPreset(context: Context, found: MappingFiles): void {
  const { manifest, mappings } = hyperionPreset(context.settings.CHAIN_NAME)
  if (found.manifests.some(({ appName }) => appName === manifest.app_name))
    context.print(`kept the manifest of ${manifest.app_name}`)
  else writeDocument(context, 'hyperion', '.manifest', manifest)
  for (const mapping of mappings) {
    const { chain, contract, tables = [] } = mapping
    const kept = found.mappings.find((one) => one.chain === chain && one.contract === contract)
    if (!kept) {
      writeDocument(context, contract, '', mapping)
      continue
    }
    context.print(`kept the mapping of ${contract}`)
    for (const { table, indexes = [] } of tables) {
      const present = kept.tables.find((one) => one.table === table)?.indexes ?? []
      const lacking = indexes.filter((path) => !present.includes(path))
      if (lacking.length > 0)
        context.log.warn(`add indexes: [${lacking.join(', ')}] to the table ${table} in the mapping of ${contract}`)
    }
  }
}

/** Whoever runs shipgraph through npm does not have it on the PATH. */
function commandAsTyped(): string {
  const script = process.env.npm_lifecycle_event
  if (script === 'shipgraph') return 'npm run shipgraph --'
  return script === 'npx' ? 'npx shipgraph' : 'shipgraph'
}

async function readAbi({ rpc, signal, log }: Context, contract: string): Promise<ContractAbi> {
  if (!isName(contract))
    throw new UsageError(`${JSON.stringify(contract)} is not an account name: use up to 12 of a-z, 1-5 and dots`)
  if (!rpc)
    throw new UsageError(
      `RPC_URL is not set: give it the address of a node's chain API, such as ${USUAL_RPC_URL}, to read the ABIs from`,
    )
  const raw = await rpc.pinned((call) => getRawAbi(call, contract), signal)
  if (!raw) throw new UsageError(`the account ${contract} does not exist on the chain of RPC_URL: check its name`)
  const abi = ContractAbi.fromBytes(raw)
  if (abi.error) log.warn(`${contract}: ${abi.error}, so its data will be stored as bytes`)
  return abi
}

/** The example, with the node that is in use and a fresh database password for Docker Compose. */
function envFile({ settings }: Context): string {
  const { SHIP_WS_URL, RPC_URL, CHAIN_NAME } = settings
  const known = Object.entries({ SHIP_WS_URL, RPC_URL, CHAIN_NAME, POSTGRES_PASSWORD: randomBytes(18).toString('hex') })
  return known.reduce(
    (text, [name, value]) => (value ? text.replace(new RegExp(`^# ${name}=.*`, 'm'), () => `${name}=${value}`) : text),
    packaged('.env.example'),
  )
}
