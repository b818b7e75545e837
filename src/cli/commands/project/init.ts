import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { ContractAbi } from '../../../antelope/contract-abi.js'
import { isName } from '../../../antelope/name.js'
import { getRawAbi } from '../../../node/rpc/chain-api.js'
import { UsageError } from '../../../runtime/errors.js'
import { printable } from '../../../runtime/redact.js'
import { ENV_FILE } from '../../../settings/env-file.js'
import { loadMappingsFolder } from '../../../whitelist/load.js'
import { starterMapping } from '../../../whitelist/starter-mapping.js'
import type { Context } from '../../context.js'
import { freeYamlPath, PACKAGE_FOLDER, writeNewFile, yamlOf } from '../../project-files.js'

// By default nodeos refuses a request to any name, even localhost.
const USUAL_RPC_URL = 'http://127.0.0.1:8888'
const packaged = (path: string): string => readFileSync(join(PACKAGE_FOLDER, path), 'utf8')

export async function init(context: Context, contracts: string[]): Promise<void> {
  const { MAPPINGS_DIR, CHAIN_NAME: chain } = context.settings
  const { manifests, mappings } = loadMappingsFolder(MAPPINGS_DIR)
  // Every ABI is read first, so that a wrong name leaves nothing half made.
  const abis = new Map<string, ContractAbi>()
  for (const contract of contracts) abis.set(contract, await readAbi(context, contract))
  const write = (name: string, suffix: string, document: object): void =>
    writeNewFile(context, freeYamlPath(join(MAPPINGS_DIR, chain), name, suffix), yamlOf(document))

  for (const [contract, { definition }] of abis) {
    const isThis = (one: { chain: string; contract: string }): boolean =>
      one.chain === chain && one.contract === contract
    const whitelist = [{ chain, contract, actions: ['*'], tables: ['*'] }]
    const app = manifests.find(({ entries }) => entries.some(isThis))
    if (app) context.print(printable(`kept the manifest of ${app.appName}, which lists ${contract}`))
    else write(contract, '.manifest', { app_name: `${contract} on ${chain}`, whitelist })
    if (mappings.some(isThis)) context.print(`kept the mapping of ${contract}`)
    else if (definition) write(contract, '', { chain, contract, tables: starterMapping(definition) })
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
  context.print(
    contracts.length > 0
      ? `next: ${shipgraph} start`
      : `next: ${shipgraph} dev; or name your node in .env, and run ${shipgraph} init CONTRACT:\n` +
          `  SHIP_WS_URL=ws://127.0.0.1:8080\n  RPC_URL=${USUAL_RPC_URL}`,
  )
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
