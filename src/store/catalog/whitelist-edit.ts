import { isDeepStrictEqual } from 'node:util'
import { sql } from 'kysely'
import { UsageError } from '../../runtime/errors.js'
import { Ranges } from '../../runtime/ranges.js'
import type { Entry, Manifest } from '../../whitelist/manifest.js'
import type { Mapping } from '../../whitelist/mapping.js'
import { labelTemplates } from '../../whitelist/primary-key.js'
import { covers } from '../../whitelist/selection.js'
import type { Transaction } from '../database.js'
import { requestRewrite } from '../gaps/rewrites.js'
import { setReady } from '../progress/readiness.js'
import { selectEntries, selectMappings } from './whitelist-queries.js'

type CoveredEntry = Entry & { covered: string; isReady: boolean }
type App = Omit<Manifest, 'entries'>

/** JSON drops undefined fields, so values are compared as they would be stored. */
const sameStored = (a: unknown, b: unknown): boolean =>
  isDeepStrictEqual(JSON.parse(JSON.stringify(a)), JSON.parse(JSON.stringify(b)))
const jsonOrNull = (value: unknown): string | null =>
  value === null || value === undefined ? null : JSON.stringify(value)
const samePlace = (a: Entry, b: Entry): boolean =>
  a.appId === b.appId && a.chain === b.chain && a.contract === b.contract

/** Changes the stored whitelist within one transaction, and keeps a line for each thing that changed. */
export class WhitelistEdit {
  readonly lines: string[] = []

  private constructor(
    private readonly transaction: Transaction,
    private readonly apps: App[],
    private readonly entries: CoveredEntry[],
    private readonly mappings: Mapping[],
  ) {}

  static async begin(transaction: Transaction): Promise<WhitelistEdit> {
    const apps = await transaction.kysely
      .selectFrom('public.manifests')
      .select(['app_id as appId', 'app_name as appName', 'description', 'url'])
      .execute()
    const entries = await selectEntries(transaction)
      .leftJoin('internal.coverage as c', (join) =>
        join.onRef('c.app_id', '=', 'w.app_id').onRef('c.chain', '=', 'w.chain').onRef('c.contract', '=', 'w.contract'),
      )
      .select(({ fn }) => [fn.coalesce('c.blocks', sql.lit('{}')).as('covered'), 'w.history_ready as isReady'])
      .execute()
    return new WhitelistEdit(transaction, apps, entries, await selectMappings(transaction).execute())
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
    const details = { app_name: appName, description, url }
    await this.transaction.kysely
      .insertInto('public.manifests')
      .values({ app_id: appId, ...details })
      .onConflict((conflict) =>
        conflict.column('app_id').doUpdateSet(details).where(sql<boolean>`manifests IS DISTINCT FROM excluded`),
      )
      .execute()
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
    const { chain, contract, type, tables, actions, abi, abiOverrides } = mapping
    const old = this.mappings.find((old) => old.chain === chain && old.contract === contract)
    if (old && sameStored(old, mapping)) return
    const { kysely } = this.transaction
    const details = {
      contract_type: type,
      tables: JSON.stringify(tables),
      actions: JSON.stringify(actions),
      abi: jsonOrNull(abi),
      abi_overrides: JSON.stringify(abiOverrides),
    }
    await kysely
      .insertInto('public.mappings')
      .values({ chain, contract, ...details })
      .onConflict((conflict) => conflict.columns(['chain', 'contract']).doUpdateSet(details))
      .execute()
    await this.changed(chain, `${old ? 'change' : 'add'} the mapping of ${contract} on ${chain}`)
    if (!sameStored(labelTemplates(old), labelTemplates(mapping))) await this.requestRelabel(chain, contract)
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

  private async requestRelabel(chain: string, contract: string): Promise<void> {
    await this.transaction.kysely
      .insertInto('internal.relabels')
      .columns(['chain', 'contract', 'whitelist_version'])
      .expression((eb) =>
        eb
          .selectFrom('internal.progress')
          .select(['chain', eb.val(contract).as('contract'), 'whitelist_version'])
          .where('chain', '=', chain),
      )
      .onConflict((conflict) =>
        conflict
          .columns(['chain', 'contract'])
          .doUpdateSet(({ ref }) => ({ whitelist_version: ref('excluded.whitelist_version') })),
      )
      .execute()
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
    const { kysely } = this.transaction
    const key = { app_id: appId, chain, contract }
    const rules = {
      start_block: startBlock,
      actions: JSON.stringify(actions),
      tables: JSON.stringify(tables),
      accounts: jsonOrNull(accounts),
      exclude: JSON.stringify(exclude),
    }
    await kysely
      .insertInto('public.whitelists')
      .values({ ...key, ...rules })
      .onConflict((conflict) => conflict.columns(['app_id', 'chain', 'contract']).doUpdateSet(rules))
      .execute()
    if (onlyNarrowed && old.isReady) await setReady(this.transaction, entry, true)
    await kysely
      .insertInto('internal.coverage')
      .values({ ...key, blocks: inherited })
      .onConflict((conflict) => conflict.columns(['app_id', 'chain', 'contract']).doUpdateSet({ blocks: inherited }))
      .execute()
    const change = old ? `${onlyNarrowed ? 'narrow' : 'widen'} ${contract} in` : `add ${contract} to`
    const start = startBlock > 0 ? `block ${startBlock}` : 'the first indexed block'
    const history = onlyNarrowed ? '' : `, from ${start} on`
    await this.changed(chain, `${change} the whitelist of ${chain}${history} (app "${appName}")`)
  }

  private async dropApp(app: App): Promise<void> {
    for (const entry of this.entries.filter((entry) => entry.appId === app.appId))
      await this.dropEntry(app.appName, entry)
    await this.transaction.kysely.deleteFrom('public.manifests').where('app_id', '=', app.appId).execute()
    this.apps.splice(this.apps.indexOf(app), 1)
    this.lines.push(`remove the app ${app.appName}`)
  }

  private async dropEntry(appName: string, { appId, chain, contract }: Entry): Promise<void> {
    await this.transaction.kysely
      .deleteFrom('public.whitelists')
      .where((eb) => eb.and({ app_id: appId, chain, contract }))
      .execute()
    await this.changed(chain, `remove ${contract} from the whitelist of ${chain} (app "${appName}")`)
  }

  private async changed(chain: string, line: string): Promise<void> {
    await this.transaction.kysely
      .updateTable('internal.progress')
      .set((eb) => ({ whitelist_version: eb('whitelist_version', '+', 1) }))
      .where('chain', '=', chain)
      .execute()
    this.lines.push(line)
  }
}
