import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { ContractAbi } from '../../antelope/contract-abi.js'
import { isName } from '../../antelope/name.js'
import { getRawAbi } from '../../node/chain-api.js'
import { UsageError } from '../../runtime/errors.js'
import { loadMappingsFolder } from '../../whitelist/load.js'
import { starterMapping } from '../../whitelist/starter-mapping.js'
import { type Context, ENV_FILE } from '../context.js'
import { writeNewFile, yamlOf } from '../project-files.js'

const packaged = (path: string): string => readFileSync(new URL(`../../../${path}`, import.meta.url), 'utf8')

export async function init(context: Context, contracts: string[]): Promise<void> {
  const { MAPPINGS_DIR, CHAIN_NAME: chain } = context.settings
  const files = new Map<string, string>()
  const existing = loadMappingsFolder(MAPPINGS_DIR)
  for (const contract of contracts) {
    const abi = await readAbi(context, contract)
    const whitelist = [{ chain, contract, actions: ['*'], tables: ['*'] }]
    const app_name = `${contract} on ${chain}`
    if (!existing.manifests.some(({ appName }) => appName === app_name))
      files.set(join(MAPPINGS_DIR, chain, `${contract}.manifest.yml`), yamlOf({ app_name, whitelist }))
    if (abi.definition && !existing.mappings.some((one) => one.chain === chain && one.contract === contract)) {
      files.set(
        join(MAPPINGS_DIR, chain, `${contract}.yml`),
        yamlOf({ chain, contract, tables: starterMapping(abi.definition) }),
      )
    }
  }
  if (contracts.length === 0 && existing.manifests.length === 0)
    files.set(join(MAPPINGS_DIR, 'dev', 'sample.yml'), packaged('mappings/dev/sample.yml'))
  files.set(ENV_FILE, envFile(context))
  // A checkout has its own, in docker/.
  if (!isCheckout()) files.set('compose.yml', packaged('docker/project.compose.yml'))
  for (const [path, text] of files) writeNewFile(context, path, text)
  context.print(
    contracts.length > 0
      ? 'next: shipgraph start'
      : 'next: shipgraph dev; or set SHIP_WS_URL and RPC_URL in .env, and run shipgraph init CONTRACT',
  )
}

function isCheckout(): boolean {
  return new URL('../../../', import.meta.url).pathname === `${encodeURI(process.cwd())}/`
}

async function readAbi({ rpc, signal, log }: Context, contract: string): Promise<ContractAbi> {
  if (!isName(contract))
    throw new UsageError(`${JSON.stringify(contract)} is not an account name: use up to 12 of a-z, 1-5 and dots`)
  if (!rpc)
    throw new UsageError("RPC_URL is not set: give it the address of a node's chain API, from which the ABIs are read")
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
