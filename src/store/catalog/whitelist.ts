import { sql } from 'kysely'
import { anyOf } from '../../postgres/any-of.js'
import type { Entry, Manifest } from '../../whitelist/manifest.js'
import type { Mapping } from '../../whitelist/mapping.js'
import type { Database, Session, Transaction } from '../database.js'
import { pruneUnlisted } from '../history/unlisted-data.js'
import { WhitelistEdit } from './whitelist-edit.js'
import { selectEntries, selectMappings } from './whitelist-queries.js'

export interface StoredWhitelist {
  /** Goes up with each change, so that a batch made under an older whitelist is not committed. */
  version: number
  entries: Entry[]
  mappings: Mapping[]
}

export interface WhitelistChange {
  manifests: Manifest[]
  mappings: Mapping[]
  /** Apps to remove, by name or id. */
  remove?: string[]
  /** Also delete the data that no entry wants any more. */
  prune?: boolean
  dryRun?: boolean
}

/** One statement, so that the version is that of the entries and mappings. */
export async function readWhitelist(session: Session, chain: string): Promise<StoredWhitelist> {
  const whitelist = await session.first(sql<StoredWhitelist>`
    SELECT coalesce((SELECT whitelist_version FROM internal.progress WHERE chain = ${chain}), 0) AS version,
      (SELECT coalesce(json_agg(e ORDER BY contract, "appId"), '[]')
       FROM ${selectEntries(session).where('w.chain', '=', chain)} e) AS entries,
      (SELECT coalesce(json_agg(m), '[]')
       FROM ${selectMappings(session).where('chain', '=', chain)} m) AS mappings`)
  return whitelist as StoredWhitelist
}

/** The stored apps that have an entry for any of the chains. */
export function appNamesOn(session: Session, chains: string[]): Promise<Pick<Manifest, 'appId' | 'appName'>[]> {
  const onChains = session.kysely.selectFrom('public.whitelists').select('app_id').where('chain', '=', anyOf(chains))
  return session.kysely
    .selectFrom('public.manifests')
    .select(['app_id as appId', 'app_name as appName'])
    .where('app_id', 'in', onChains)
    .orderBy('app_name')
    .execute()
}

/** Keeps others from changing any chain's whitelist, until the transaction ends. */
export async function lockWhitelist(transaction: Transaction): Promise<void> {
  await transaction.rows(sql`SELECT pg_advisory_xact_lock(hashtext('shipgraph whitelist'))`)
}

/** Replaces the given apps and mappings in one transaction, and returns a line for each thing that changed. */
export async function applyWhitelist(database: Database, change: WhitelistChange): Promise<string[]> {
  const { lines, entries } = await database.transaction(async (transaction) => {
    await lockWhitelist(transaction)
    await transaction.kysely.selectFrom('internal.progress').select('chain').orderBy('chain').forNoKeyUpdate().execute()
    await transaction.rows(sql`SAVEPOINT untouched`)
    const edit = await WhitelistEdit.begin(transaction)
    for (const app of change.remove ?? []) await edit.removeApp(app)
    for (const manifest of change.manifests) await edit.putManifest(manifest)
    for (const mapping of change.mappings) await edit.putMapping(mapping)
    const entries = await selectEntries(transaction).execute()
    if (change.dryRun) await transaction.rows(sql`ROLLBACK TO untouched`)
    return { lines: edit.lines, entries }
  }, `BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10s'`)
  return change.prune ? [...lines, ...(await pruneUnlisted(database, entries, change.dryRun ?? false))] : lines
}
