import { isDeepStrictEqual } from 'node:util'
import { sql } from 'kysely'
import { UsageError } from '../../runtime/errors.js'
import { Ranges } from '../../runtime/ranges.js'
import type { Entry, Manifest } from '../../whitelist/manifest.js'
import type { Mapping } from '../../whitelist/mapping.js'
import { covers } from '../../whitelist/selection.js'
import type { Database, Session, Transaction } from '../database.js'
import { requestRewrite } from '../gaps/rewrites.js'
import { pruneUnlisted } from '../history/unlisted-data.js'
import { setReady } from '../progress/readiness.js'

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

const ENTRY_COLUMNS = sql`app_id AS "appId", chain, contract, start_block AS "startBlock",
  actions, tables, accounts, exclude`
const MAPPING_COLUMNS = sql`chain, contract, contract_type AS type, coalesce(tables, '[]') AS tables,
  abi, abi_overrides AS "abiOverrides"`

export async function readWhitelist(session: Session, chain: string): Promise<StoredWhitelist> {
  const whitelist = await session.first(sql<StoredWhitelist>`
    SELECT coalesce((SELECT whitelist_version FROM internal.progress WHERE chain = ${chain}), 0) AS version,
      (SELECT coalesce(json_agg(e ORDER BY contract, "appId"), '[]')
       FROM (SELECT ${ENTRY_COLUMNS} FROM public.whitelists WHERE chain = ${chain}) e) AS entries,
      (SELECT coalesce(json_agg(m), '[]')
       FROM (SELECT ${MAPPING_COLUMNS} FROM public.mappings WHERE chain = ${chain}) m) AS mappings`)
  return whitelist as StoredWhitelist
}

/** The stored apps that have an entry for any of the chains. */
export function appNamesOn(session: Session, chains: string[]): Promise<Pick<Manifest, 'appId' | 'appName'>[]> {
  return session.rows(sql<Pick<Manifest, 'appId' | 'appName'>>`
    SELECT app_id AS "appId", app_name AS "appName" FROM public.manifests
    WHERE app_id IN (SELECT app_id FROM public.whitelists WHERE chain = ANY (${chains}::text[])) ORDER BY app_name`)
}

/** Replaces the given apps and mappings in one transaction, and returns a line for each thing that changed. */
export async function applyWhitelist(database: Database, change: WhitelistChange): Promise<string[]> {
  const { lines, entries } = await database.transaction(async (transaction) => {
    await transaction.rows(sql`SELECT pg_advisory_xact_lock(hashtext('shipgraph whitelist'))`)
    await transaction.rows(sql`SELECT FROM internal.progress ORDER BY chain FOR NO KEY UPDATE`)
    await transaction.rows(sql`SAVEPOINT untouched`)
    const edit = await WhitelistEdit.begin(transaction)
    for (const app of change.remove ?? []) await edit.removeApp(app)
    for (const manifest of change.manifests) await edit.putManifest(manifest)
    for (const mapping of change.mappings) await edit.putMapping(mapping)
    const entries = await transaction.rows(sql<Entry>`SELECT ${ENTRY_COLUMNS} FROM public.whitelists`)
    if (change.dryRun) await transaction.rows(sql`ROLLBACK TO untouched`)
    return { lines: edit.lines, entries }
  }, `BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10s'`)
  return change.prune ? [...lines, ...(await pruneUnlisted(database, entries, change.dryRun ?? false))] : lines
}

type CoveredEntry = Entry & { covered: string; isReady: boolean }
type App = Omit<Manifest, 'entries'>

/** JSON drops undefined fields, so values are compared as they would be stored. */
const sameStored = (a: unknown, b: unknown): boolean =>
  isDeepStrictEqual(JSON.parse(JSON.stringify(a)), JSON.parse(JSON.stringify(b)))
const json = (value: unknown): string | null => (value === null ? null : JSON.stringify(value))
const samePlace = (a: Entry, b: Entry): boolean =>
  a.appId === b.appId && a.chain === b.chain && a.contract === b.contract

class WhitelistEdit {
  readonly lines: string[] = []

  private constructor(
    private readonly transaction: Transaction,
    private readonly apps: App[],
    private readonly entries: CoveredEntry[],
    private readonly mappings: Mapping[],
  ) {}

  static async begin(transaction: Transaction): Promise<WhitelistEdit> {
    return new WhitelistEdit(
      transaction,
      await transaction.rows(
        sql<App>`SELECT app_id AS "appId", app_name AS "appName", description, url FROM public.manifests`,
      ),
      await transaction.rows(sql<CoveredEntry>`
        SELECT ${ENTRY_COLUMNS}, coalesce(blocks, '{}') AS covered, history_ready AS "isReady"
        FROM public.whitelists LEFT JOIN internal.coverage USING (app_id, chain, contract)`),
      await transaction.rows(sql<Mapping>`SELECT ${MAPPING_COLUMNS} FROM public.mappings`),
    )
  }

  async removeApp(nameOrId: string): Promise<void> {
    const found = this.apps.filter(({ appId, appName }) => nameOrId === appName || nameOrId.toLowerCase() === appId)
    if (found.length === 0) {
      const known = this.apps.map((app) => app.appName).join(', ') || 'none'
      throw new UsageError(`there is no app called ${nameOrId} to remove (the stored apps: ${known})`)
    }
    for (const app of found) await this.dropApp(app)
  }

  async putManifest({ entries, ...app }: Manifest): Promise<void> {
    const { appId, appName, description, url } = app
    // The same name under a new id is the same app, as when app_id is added to its file.
    for (const old of this.apps.filter((old) => old.appName === appName && old.appId !== appId)) await this.dropApp(old)
    await this.transaction.rows(sql`
      INSERT INTO public.manifests AS m VALUES (${appId}, ${appName}, ${description}, ${url})
      ON CONFLICT (app_id) DO UPDATE
      SET (app_name, description, url) = (excluded.app_name, excluded.description, excluded.url)
      WHERE m IS DISTINCT FROM excluded`)
    const stillStored = this.apps.some((old) => old.appId === appId)
      ? this.entries.filter((old) => old.appId === appId)
      : []
    for (const old of stillStored) {
      if (!entries.some((entry) => samePlace(entry, old))) await this.dropEntry(appName, old)
    }
    for (const entry of entries)
      await this.putEntry(
        appName,
        entry,
        stillStored.find((old) => samePlace(entry, old)),
      )
  }

  async putMapping(mapping: Mapping): Promise<void> {
    const { chain, contract, type, tables, abi, abiOverrides } = mapping
    const old = this.mappings.find((old) => old.chain === chain && old.contract === contract)
    if (old && sameStored(old, mapping)) return
    await this.transaction.rows(sql`
      INSERT INTO public.mappings
      VALUES (${chain}, ${contract}, ${type}, ${json(tables)}, ${json(abi)}, ${json(abiOverrides)})
      ON CONFLICT (chain, contract) DO UPDATE
      SET (contract_type, tables, abi, abi_overrides) =
        (excluded.contract_type, excluded.tables, excluded.abi, excluded.abi_overrides)`)
    await this.changed(chain, `${old ? 'change' : 'add'} the mapping of ${contract} on ${chain}`)
    if (!sameStored(old?.tables ?? [], tables)) {
      await this.transaction.rows(sql`
        INSERT INTO internal.relabels
        SELECT chain, ${contract}, whitelist_version FROM internal.progress WHERE chain = ${chain}
        ON CONFLICT (chain, contract) DO UPDATE SET whitelist_version = excluded.whitelist_version`)
    }
    const [before, after] = [old?.abiOverrides ?? [], abiOverrides]
    const differing = [...before, ...after].filter(
      (one) => ![before, after].every((all) => all.some((other) => sameStored(one, other))),
    )
    if (differing.length === 0) return
    const blocks = Ranges.of(
      differing.map((one) => ({ first: one.first_block, last: Math.min(one.last_block, 2 ** 31 - 2) })),
    )
    await requestRewrite(this.transaction, chain, contract, blocks)
    await this.transaction.rows(sql`
      UPDATE internal.state_loads SET next_scope = '', next_key = 0
      WHERE chain = ${chain} AND contract = ${contract} AND row_count > 0 AND ${blocks}::int4multirange @> stamp`)
  }

  private async putEntry(appName: string, entry: Entry, old: CoveredEntry | undefined): Promise<void> {
    if (old && sameStored({ ...old, covered: undefined, isReady: undefined }, entry)) return
    const { appId, chain, contract, startBlock, actions, tables, accounts, exclude } = entry
    const inherited = Ranges.union(
      this.entries
        .filter((other) => other.chain === chain && covers(other, entry))
        .map((other) => Ranges.parse(other.covered)),
    )
    const onlyNarrowed = old !== undefined && covers(old, entry) && old.startBlock <= startBlock
    await this.transaction.rows(sql`
      INSERT INTO public.whitelists (app_id, chain, contract, start_block, actions, tables, accounts, exclude)
      VALUES (${appId}, ${chain}, ${contract}, ${startBlock},
        ${json(actions)}, ${json(tables)}, ${json(accounts)}, ${json(exclude)})
      ON CONFLICT (app_id, chain, contract) DO UPDATE
      SET (start_block, actions, tables, accounts, exclude) =
          (excluded.start_block, excluded.actions, excluded.tables, excluded.accounts, excluded.exclude)`)
    if (onlyNarrowed && old.isReady) await setReady(this.transaction, entry, true)
    await this.transaction.rows(sql`
      INSERT INTO internal.coverage VALUES (${appId}, ${chain}, ${contract}, ${inherited})
      ON CONFLICT (app_id, chain, contract) DO UPDATE SET blocks = excluded.blocks`)
    const verb = old ? (onlyNarrowed ? 'narrow' : 'widen') : 'add'
    const history = onlyNarrowed
      ? ''
      : `, with its history from ${startBlock > 0 ? `block ${startBlock}` : 'the floor'}`
    await this.changed(chain, `${appName}: ${verb} ${contract} on ${chain}${history}`)
  }

  private async dropApp(app: App): Promise<void> {
    for (const entry of this.entries.filter((entry) => entry.appId === app.appId))
      await this.dropEntry(app.appName, entry)
    await this.transaction.rows(sql`DELETE FROM public.manifests WHERE app_id = ${app.appId}`)
    this.apps.splice(this.apps.indexOf(app), 1)
    this.lines.push(`remove the app ${app.appName}`)
  }

  private async dropEntry(appName: string, { appId, chain, contract }: Entry): Promise<void> {
    await this.transaction.rows(
      sql`DELETE FROM public.whitelists WHERE (app_id, chain, contract) = (${appId}, ${chain}, ${contract})`,
    )
    await this.changed(chain, `${appName}: remove ${contract} on ${chain}`)
  }

  private async changed(chain: string, line: string): Promise<void> {
    await this.transaction.rows(
      sql`UPDATE internal.progress SET whitelist_version = whitelist_version + 1 WHERE chain = ${chain}`,
    )
    this.lines.push(line)
  }
}
