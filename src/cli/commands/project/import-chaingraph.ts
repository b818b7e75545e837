import { join } from 'node:path'
import { messageOf, UsageError } from '../../../runtime/errors.js'
import { printable, publicDatabaseUrl, publicUrl } from '../../../runtime/redact.js'
import { GENERAL_SETTINGS } from '../../../settings/indexer.js'
import { addKey } from '../../../store/catalog/api-keys.js'
import { readChaingraph } from '../../../store/catalog/chaingraph.js'
import { addChainName } from '../../../store/catalog/chains.js'
import { applyWhitelist } from '../../../store/catalog/whitelist.js'
import { Database } from '../../../store/database.js'
import { readSnapshot } from '../../../store/progress/progress.js'
import { Field } from '../../../whitelist/field.js'
import { loadMappingsFolder } from '../../../whitelist/load.js'
import { readManifest } from '../../../whitelist/manifest.js'
import { readMapping } from '../../../whitelist/mapping.js'
import type { Context } from '../../context.js'
import { freeYamlPath, writeNewFile, yamlOf } from '../../project-files.js'
import { loadWhitelistFiles } from '../../whitelist-files.js'

/** A document as its file will be read, in which every scalar is text. */
const fieldOf = (document: object): Field =>
  new Field(
    JSON.parse(JSON.stringify(document), (_, value) => (typeof value === 'object' ? value : String(value))),
    () => `ChainGraph's ${Object.values(document).slice(0, 2).join(' ')}`,
  )

export async function importChaingraph(context: Context, url: string): Promise<void> {
  const { MAPPINGS_DIR } = context.settings
  try {
    GENERAL_SETTINGS.PG_DATABASE_URL.parse(url)
  } catch (error) {
    throw new UsageError(`the address of ChainGraph's database must be ${messageOf(error)}`)
  }
  const theirs = new Database({ url, connections: 1 })
  context.shutdown.defer(() => theirs.close())
  const found = await readSnapshot(theirs, readChaingraph).catch((error) => {
    throw new UsageError(`${publicDatabaseUrl(url)} cannot be read as a ChainGraph database: ${messageOf(error)}`, {
      cause: error,
    })
  })
  // All is checked before anything is written.
  const manifests = found.manifests.map((document) => ({ document, ...readManifest(fieldOf(document)) }))
  const mappings = found.mappings.map((document) => ({ document, ...readMapping(fieldOf(document), MAPPINGS_DIR) }))
  const existing = loadMappingsFolder(MAPPINGS_DIR)
  const database = await context.database()

  const names = new Set(existing.manifests.map(({ appName }) => appName))
  for (const { document, appId, appName } of manifests) {
    if (existing.manifests.some((one) => one.appId === appId)) {
      context.print(printable(`kept the manifest of ${appName}`))
      continue
    }
    // There an app is known by its id alone; here its name must be its own too.
    const app_name = names.has(appName) ? `${appName} ${appId}` : appName
    names.add(app_name)
    writeNewFile(context, freeYamlPath(MAPPINGS_DIR, appName, '.manifest'), yamlOf({ ...document, app_name }))
  }
  for (const { document, chain, contract } of mappings) {
    if (existing.mappings.some((one) => one.chain === chain && one.contract === contract))
      context.print(`kept the mapping of ${contract}`)
    else writeNewFile(context, freeYamlPath(join(MAPPINGS_DIR, chain), contract), yamlOf(document))
  }
  await applyWhitelist(database, loadWhitelistFiles(context.settings))
  for (const { chain_name, chain_id, rpc_endpoint } of found.chains) {
    await addChainName(database, {
      chain_name,
      chain_id: chain_id.toLowerCase(),
      rpc_endpoint: URL.canParse(rpc_endpoint) ? publicUrl(rpc_endpoint) : '',
    })
  }
  for (const { id, account, api_key, domain_names } of found.keys) {
    const limits = { origins: domain_names ?? '' }
    // One of their accounts can have several keys.
    if (!(await addKey(database, account, api_key, limits))) await addKey(database, `${account}-${id}`, api_key, limits)
  }
  context.print(
    `imported ${found.chains.length} chains, ${manifests.length} apps, ${mappings.length} mappings ` +
      `and ${found.keys.length} keys; \`shipgraph start\` indexes the history anew`,
  )
}
