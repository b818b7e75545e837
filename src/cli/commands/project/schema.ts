import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { printSchema } from 'graphql'
import { readTypedContracts, typedModel } from '../../../graphql/model/typed-contracts.js'
import { buildSchema } from '../../../graphql/schema/schema.js'
import type { Context } from '../../context.js'

export async function schema(context: Context): Promise<void> {
  const { PG_DATABASE_URL, DATA_DIR } = context.settings
  const hasDatabase = PG_DATABASE_URL || existsSync(join(DATA_DIR, 'postgres'))
  const contracts = hasDatabase
    ? await readTypedContracts(await context.database(), await context.storedChainName())
    : []
  context.print(printSchema(buildSchema(typedModel(contracts))))
}
