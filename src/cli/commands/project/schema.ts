import { printSchema } from 'graphql'
import { appRelations, withApp } from '../../../graphql/app/app-model.js'
import { readTypedContracts, type TypedContract, typedModel } from '../../../graphql/model/typed-contracts.js'
import { buildSchema } from '../../../graphql/schema/schema.js'
import { messageOf } from '../../../runtime/errors.js'
import { readAppTables } from '../../../store/app/catalog.js'
import type { Database } from '../../../store/database.js'
import { fits } from '../../../whitelist/matcher.js'
import type { Context } from '../../context.js'
import { comingAppTables } from '../../types/app-tables.js'
import { existingDatabase, readContracts } from '../../types/contracts.js'
import { loadWhitelistFiles } from '../../whitelist-files.js'

export async function schema(context: Context, { plugins }: { plugins?: boolean }): Promise<void> {
  const database = await existingDatabase(context)
  const served = database ? await readTypedContracts(database, await context.storedChainName()) : []
  const contracts = await withComing(served, context, database).catch((error) => {
    context.signal.throwIfAborted()
    context.log.warn(`what the files in ${context.settings.MAPPINGS_DIR} would add is left out: ${messageOf(error)}`)
    return served
  })
  const coming = plugins ? await comingAppTables(context, database) : undefined
  const tables = coming ?? (database ? await readAppTables(database) : [])
  context.print(printSchema(buildSchema(withApp(typedModel(contracts), appRelations(tables)))))
}

/** Adds what will be served once the files are applied. It takes nothing away. */
async function withComing(
  served: TypedContract[],
  context: Context,
  database: Database | undefined,
): Promise<TypedContract[]> {
  const { entries, contracts } = await readContracts(context, database, loadWhitelistFiles(context.settings))
  const all = new Map(served.map((one) => [one.contract, one]))
  for (const { name, abis, failure } of contracts) {
    if (failure) context.log.warn(`${name} has no typed fields: its ABI is not stored, and the node fails: ${failure}`)
    const { abi = abis[0], indexed = [], entries: stored = [] } = all.get(name) ?? {}
    const coming = entries.filter((entry) => fits(entry.contract, name))
    if (abi) all.set(name, { contract: name, abi, indexed, entries: [...stored, ...coming] })
  }
  return [...all.values()].sort((a, b) => (a.contract < b.contract ? -1 : 1))
}
