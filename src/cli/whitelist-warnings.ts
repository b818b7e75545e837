// What looks wrong in a whitelist, and is no error: a name may come to the chain later, and a chain to the database.
import type { AbiDefinition } from '../antelope/abi.js'
import { ContractAbi } from '../antelope/contract-abi.js'
import { getRawAbi } from '../node/rpc/chain-api.js'
import { messageOf } from '../runtime/errors.js'
import { type KnownChain, listChains } from '../store/catalog/chains.js'
import { appNamesOn } from '../store/catalog/whitelist.js'
import { presentAbis } from '../store/history/present-abis.js'
import { checkAgainstAbi } from '../whitelist/abi-check.js'
import type { MappingFiles } from '../whitelist/load.js'
import { type Rules, tableOf } from '../whitelist/manifest.js'
import type { Context } from './context.js'
import { hasNode, isSimulated, SIMULATED_CHAIN } from './simulated-chain.js'
import { withSamples } from './whitelist-files.js'

/** Each costs a request, and a manifest may list thousands. */
const MOST_ACCOUNTS_CHECKED = 100
const NO_ABI: AbiDefinition = { version: '' }

/** Logs each warning once. It never rejects, so a start need not wait for it. */
export async function warnOfWhitelist(context: Context, files: MappingFiles): Promise<void> {
  const said = new Set<string>()
  try {
    for await (const warning of warningsOf(context, files)) {
      if (!said.has(warning)) context.log.warn(warning)
      said.add(warning)
    }
  } catch (error) {
    if (!context.signal.aborted) context.log.warn(`the whitelist was not fully checked: ${messageOf(error)}`)
  }
}

async function* warningsOf(context: Context, files: MappingFiles): AsyncGenerator<string> {
  const database = await context.connect()
  const [ours, chains] = [await context.storedChainName(), await listChains(database)]
  const { MAPPINGS_DIR } = context.settings
  if (ours !== SIMULATED_CHAIN && chains.some(isSimulated)) {
    yield `the simulated chain "dev" is still stored beside ${ours}: \`shipgraph chains remove dev\` removes it`
  }
  yield* ofChainsNotIndexed(context, files, ours, chains)

  // The apps of another chain may have their files in another project.
  const entries = files.manifests.flatMap((manifest) => manifest.entries)
  const { manifests } = ours === SIMULATED_CHAIN ? withSamples(files) : files
  for (const app of await appNamesOn(database, [ours, ...entries.map(({ chain }) => chain)])) {
    if (manifests.some(({ appId, appName }) => appId === app.appId || appName === app.appName)) continue
    yield `the app ${app.appName} has no file in ${MAPPINGS_DIR}, and is still indexed: ` +
      `bring its file back, or run \`shipgraph apply --remove ${shellWord(app.appName)}\``
  }

  const rules = entries.filter(({ chain }) => chain === ours).flatMap((entry) => [entry, ...entry.exclude])
  yield* ofNamesAndValues(context, ours, rules)
}

const shellWord = (text: string): string => (/^[\w.-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`)

function ofChainsNotIndexed({ settings }: Context, files: MappingFiles, ours: string, chains: KnownChain[]): string[] {
  const indexed = [ours, ...chains.filter(({ state }) => state === 'stored').map(({ name }) => name)]
  if (!hasNode(settings)) indexed.push(SIMULATED_CHAIN)
  const uses = [
    ...files.manifests.flatMap(({ appName, entries }) => entries.map(({ chain }) => [`the app ${appName}`, chain])),
    ...files.mappings.map(({ contract, chain }) => [`the mapping of ${contract}`, chain]),
  ]
  return uses
    .filter(([, chain = '']) => !indexed.includes(chain))
    .map(
      ([what, chain]) =>
        `${what} is for the chain ${chain}, which nobody indexes: ` +
        `write \`chain: ${ours}\`, or start an indexer with CHAIN_NAME=${chain}`,
    )
}

async function* ofNamesAndValues(context: Context, chain: string, rules: Rules[]): AsyncGenerator<string> {
  const accounts = new Accounts(context)
  const stored = await presentAbis(await context.connect(), chain)
  for (const one of rules.filter(({ contract }) => contract !== '*')) {
    const found = await accounts.find(one.contract)
    const abi = found === 'unknown' ? stored.get(one.contract) : found
    if (abi === 'absent') yield `the account ${one.contract} does not exist on this chain yet`
    else if (abi) yield* checkAgainstAbi(one, abi)
  }
  for (const account of [...new Set(rules.flatMap((one) => one.accounts ?? []))].slice(0, MOST_ACCOUNTS_CHECKED)) {
    if ((await accounts.find(account)) === 'absent') yield `the account ${account} does not exist on this chain yet`
  }
  // Digits from 1 to 5 are letters of a name, so such a scope is not the number that it looks like.
  const scopes = rules.flatMap(({ tables }) => tables.flatMap((rule) => tableOf(rule).scopes ?? []))
  for (const scope of scopes.filter((scope) => /^\d+$/.test(scope)).slice(0, MOST_ACCOUNTS_CHECKED)) {
    if ((await accounts.find(scope)) !== 'absent') continue
    yield `the scope ${scope} is read as a name, and no account has it: for the number, write 0${scope}`
  }
}

/** Asks the node for each account once, and no more after a failure, which the RPC client reports. */
class Accounts {
  private readonly found = new Map<string, AbiDefinition | 'absent'>()
  private isReachable = true

  constructor(private readonly context: Context) {}

  async find(account: string): Promise<AbiDefinition | 'absent' | 'unknown'> {
    const { rpc, signal } = this.context
    if (rpc && this.isReachable && !this.found.has(account)) {
      try {
        const raw = await rpc.pinned((call) => getRawAbi(call, account), signal)
        this.found.set(account, raw ? (ContractAbi.fromBytes(raw).definition ?? NO_ABI) : 'absent')
      } catch {
        this.isReachable = false
      }
    }
    return this.found.get(account) ?? 'unknown'
  }
}
