import { printSchema } from 'graphql'
import { appRelations, withApp } from '../../../graphql/app/app-model.js'
import { readTypedContracts, type TypedContract, typedModel } from '../../../graphql/model/typed-contracts.js'
import { buildSchema } from '../../../graphql/schema/schema.js'
import type { Database } from '../../../store/database.js'
import { fits } from '../../../whitelist/matcher.js'
import type { Context } from '../../context.js'
import { comingAppTables } from '../../types/app-tables.js'
import { existingDatabase, readContracts } from '../../types/contracts.js'
import { loadWhitelistFiles } from '../../whitelist-files.js'

export async function schema(context: Context): Promise<void> {
  const database = await existingDatabase(context)
  const contracts = await typedContracts(context, database)
  const tables = await comingAppTables(context, database)
  context.print(printSchema(buildSchema(withApp(typedModel(contracts), appRelations(tables)))))
}

/** Those that are served now, and those that will be once the files are applied. */
async function typedContracts(context: Context, database: Database | undefined): Promise<TypedContract[]> {
  const { chain, entries, contracts } = await readContracts(context, database, loadWhitelistFiles(context.settings))
  const served = database ? await readTypedContracts(database, chain) : []
  return contracts.flatMap(({ name, abis, failure }) => {
    if (failure) context.log.warn(`${name} has no typed fields: its ABI is not stored, and the node fails: ${failure}`)
    const { abi = abis[0], indexed = [] } = served.find(({ contract }) => contract === name) ?? {}
    return abi ? { contract: name, abi, indexed, entries: entries.filter((entry) => fits(entry.contract, name)) } : []
  })
}
