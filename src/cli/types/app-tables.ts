import { Console } from 'node:console'
import { loadConsumers, StrayErrors } from '../../feed/consumers/consumers.js'
import { loadedPlugins } from '../../feed/modules/plugin-scope.js'
import { messageOf } from '../../runtime/errors.js'
import { sleep } from '../../runtime/waiting.js'
import { type AppTable, listAppTables } from '../../store/app/catalog.js'
import { previewAppTables, type Setup } from '../../store/app/preview.js'
import type { Database } from '../../store/database.js'
import type { Context } from '../context.js'

const PLUGIN_PATIENCE_MS = 60_000

/** The tables of `app`, with those that the plugins own and have yet to make. Undefined if it knows of none such. */
export async function comingAppTables(
  context: Context,
  database: Database | undefined,
): Promise<AppTable[] | undefined> {
  const { settings, log, signal } = context
  if (!settings.PLUGINS) return undefined
  // What a plugin prints must not get into the command's output.
  globalThis.console = new Console(process.stderr)
  const tooLong = sleep(PLUGIN_PATIENCE_MS, signal).then(() => Promise.reject(new Error('a plugin does not return')))
  try {
    return await Promise.race([preview(context, database), tooLong])
  } catch (error) {
    signal.throwIfAborted()
    log.warn(`the tables that the plugins have yet to make are left out: ${messageOf(error)}`)
    return undefined
  }
}

/** Undefined if no table is lacking. */
async function preview(context: Context, database: Database | undefined): Promise<AppTable[] | undefined> {
  new StrayErrors(context)
  const consumers = await loadConsumers({ ...context.settings, NATS_URL: undefined })
  const present = database ? await listAppTables(database) : []
  const isPresent = (table: string): boolean => present.includes(table) || present.includes(table.replace('app.', ''))
  const lacking = loadedPlugins().filter(({ tables }) => !tables.every(isPresent))
  const setups = consumers
    .filter((consumer) => lacking.some(({ name }) => consumer.name === `plugin ${name}`))
    .flatMap(({ setup }) => (setup ? [setup as Setup] : []))
  return setups.length > 0 ? previewAppTables(await context.database(), setups) : undefined
}
