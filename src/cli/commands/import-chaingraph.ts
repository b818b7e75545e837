import { join } from 'node:path'
import { sql } from 'kysely'
import { messageOf, UsageError } from '../../runtime/errors.js'
import { publicDatabaseUrl, publicUrl } from '../../runtime/redact.js'
import { addKey } from '../../store/api-keys.js'
import { Database, type Session } from '../../store/database.js'
import { readSnapshot } from '../../store/progress.js'
import { applyWhitelist } from '../../store/whitelist.js'
import { Field } from '../../whitelist/field.js'
import { loadMappingsFolder } from '../../whitelist/load.js'
import { readManifest } from '../../whitelist/manifest.js'
import { readMapping } from '../../whitelist/mapping.js'
import type { Context } from '../context.js'
import { writeNewFile, yamlOf } from '../project-files.js'

/** Their rows, with manifests and mappings in the shape of their files. */
async function readChaingraph(session: Session) {
  const documents = async (select: ReturnType<typeof sql>): Promise<object[]> =>
    (await session.rows(sql<{ json: object }>`SELECT json_strip_nulls(to_json(d)) AS json FROM (${select}) d`)).map(
      ({ json }) => json,
    )
  return {
    chains:
      await session.rows(sql<{ chain_name: string; chain_id: string; rpc_endpoint: string }>`SELECT * FROM chains`),
    keys: await session.rows(sql<{ id: unknown; account: string; api_key: string; domain_names: string | null }>`
      SELECT id, account, api_key::text, domain_names::text FROM api_users WHERE api_key IS NOT NULL ORDER BY id`),
    mappings: await documents(sql`SELECT chain, contract, contract_type AS type, tables FROM mappings`),
    manifests: await documents(sql`
      SELECT app_name, app_id, description, url, (
        SELECT coalesce(json_agg(w), '[]') FROM (SELECT chain, contract, start_block, actions, tables FROM whitelists WHERE app_id = m.app_id) w) AS whitelist
      FROM manifests m`),
  }
}

export async function importChaingraph(context: Context, url: string): Promise<void> {
  const { MAPPINGS_DIR } = context.settings
  const theirs = new Database({ url, connections: 1 })
  context.shutdown.defer(() => theirs.close())
  const found = await readSnapshot(theirs, readChaingraph).catch((error) => {
    throw new UsageError(`${publicDatabaseUrl(url)} cannot be read as a ChainGraph database: ${messageOf(error)}`)
  })
  // All is checked as the files will be, in which every scalar is text, before anything is written.
  const field = (document: object): Field =>
    new Field(
      JSON.parse(JSON.stringify(document), (_, value) => (typeof value === 'object' ? value : String(value))),
      () => `ChainGraph's ${Object.values(document).slice(0, 2).join(' ')}`,
    )
  const manifests = found.manifests.map((document) => ({ document, ...readManifest(field(document)) }))
  const mappings = found.mappings.map((document) => ({ document, ...readMapping(field(document), MAPPINGS_DIR) }))
  const existing = loadMappingsFolder(MAPPINGS_DIR)
  const database = await context.database()

  for (const { document, appId, appName } of manifests) {
    if (existing.manifests.some((one) => one.appId === appId || one.appName === appName))
      context.print(`kept the manifest of ${appId}`)
    else writeNewFile(context, join(MAPPINGS_DIR, `${appName.replace(/[^\w-]/g, '_')}.manifest.yml`), yamlOf(document))
  }
  for (const { document, chain, contract } of mappings) {
    if (existing.mappings.some((one) => one.chain === chain && one.contract === contract))
      context.print(`kept the mapping of ${contract}`)
    else writeNewFile(context, join(MAPPINGS_DIR, chain, `${contract.replace(/^\./, '_')}.yml`), yamlOf(document))
  }
  await applyWhitelist(database, loadMappingsFolder(MAPPINGS_DIR))
  for (const { chain_name, chain_id, rpc_endpoint } of found.chains) {
    const row = {
      chain_name,
      chain_id: chain_id.toLowerCase(),
      rpc_endpoint: URL.canParse(rpc_endpoint) ? publicUrl(rpc_endpoint) : '',
    }
    await database.kysely
      .insertInto('chains')
      .values(row)
      .onConflict((conflict) => conflict.doNothing())
      .execute()
  }
  for (const { id, account, api_key, domain_names } of found.keys) {
    const limits = { origins: domain_names ?? '' }
    // One of their accounts can have several keys.
    if (!(await addKey(database, account, api_key, limits))) await addKey(database, `${account}-${id}`, api_key, limits)
  }
  context.print(
    `imported ${found.chains.length} chains, ${manifests.length} apps, ${mappings.length} mappings and ${found.keys.length} keys; \`shipgraph start\` indexes the history anew`,
  )
}
