import type { Transaction } from 'kysely'
import { UsageError } from '../../runtime/errors.js'
import type { BlockContent } from '../../store/feed/block-content.js'
import { executorOf } from '../../store/feed/consumers.js'
import type { ActionRow, Relations } from '../../store/relations.js'
import { scopeOf } from '../modules/plugin-scope.js'
import { readDeclarations } from '../plugins/declarations.js'
import { PluginJobs } from '../plugins/plugin-jobs.js'
import type { TypedAction, TypedDelta } from '../typed-content.js'
import type { Consumer } from './consumer.js'
import { importPlugin } from './plugin-modules.js'

interface Place {
  chain: string
  block_num: number
  block_id: string | null
  /** No undo will go under this block. */
  irreversible_block_num: number
}

/** All above `block_num` has been dropped. */
export type UndoEvent = Place

export type BlockEvent = Place & { actions: TypedAction[]; table_deltas: TypedDelta[] }

/** With neither `actions` nor `tables`, it is all of the contract. `*` stands for any name. */
export interface Want {
  contract: string
  actions?: readonly string[]
  tables?: readonly string[]
}

/** What a plugin module exports. `db` is a transaction that commits together with the plugin's cursor. */
export interface Plugin<Tables = object> {
  /** Names its cursor. By default its entry in PLUGINS. */
  name?: string
  /** The tables in the schema `app` that it owns. Each needs a primary key. A fork undoes what it wrote to them. */
  tables?: readonly string[]
  /** When this changes, its `tables` are made again from stored history. */
  version?: number | string
  /** The first block that its `tables` are made from. By default it is the first that is stored. */
  fromBlock?: number
  /** The only actions and deltas that it gets. */
  wants?: readonly Want[]
  /** True if it does not read `table_deltas`. It then also gets the blocks whose deltas are omitted. */
  ignoresDeltas?: boolean
  /** Runs before any event, at each start and again after a failure. */
  setup?(db: Transaction<Relations & Tables>): void | Promise<void>
  onBlock?(block: BlockEvent, db: Transaction<Relations & Tables>): void | Promise<void>
  onUndo?(undo: UndoEvent, db: Transaction<Relations & Tables>): void | Promise<void>
  /** False hides the action from the plugins that come after this one. */
  filter?(action: TypedAction): boolean | undefined | Promise<boolean | undefined>
}

const HOOKS = ['onBlock', 'onUndo', 'filter'] as const

/** Each plugin is a consumer of its own, which runs the filters of those before it. */
export async function loadPlugins(specifiers: string[], chain: string): Promise<Consumer[]> {
  const consumers: Consumer[] = []
  const earlier: Plugin[] = []
  const owners = new Map<string, string>()
  for (const specifier of specifiers) {
    const plugin = await load(specifier)
    const name = `plugin ${plugin.name ?? specifier.replace(/^\.\//, '')}`
    const filters = [...earlier]
    earlier.push(plugin)
    if (consumers.some((other) => other.name === name))
      throw new UsageError(`PLUGINS has the ${name} twice: keep one, or export another name`)
    if (!plugin.onBlock && !plugin.onUndo) continue
    const declared = readDeclarations(plugin, specifier)
    // Otherwise the export may mean something else. The database then tells, and refuses a second owner.
    for (const table of declared.isSure ? declared.tables : []) {
      const owner = owners.get(table)
      if (owner) throw new UsageError(`the ${owner} and the ${name} both have ${table} in their tables: give it to one`)
      owners.set(table, name)
    }
    const scope = scopeOf(specifier)
    const consumer: Consumer = {
      name,
      ignoresDeltas: plugin.ignoresDeltas === true,
      advice: `mend ${specifier} or what it relies on, or take it out of PLUGINS; it goes on from its cursor`,
      setup: async (transaction) => plugin.setup?.(transaction),
      async take({ type, content, block_num, block_id, irreversible_block_num }, transaction) {
        const event = { chain, block_num, block_id, irreversible_block_num }
        if (type === 'undo') await plugin.onUndo?.(event, transaction)
        else if (content) await plugin.onBlock?.(await blockOf(event, content, filters), transaction)
      },
      nextJob(context, watch, signal) {
        scope.pool = executorOf(context.database)
        return jobs.next(context, watch, signal)
      },
    }
    const jobs = new PluginJobs(consumer, declared, plugin.onUndo !== undefined)
    consumers.push(consumer)
  }
  return consumers
}

/** Most plugins read only actions, so the deltas are unpacked when they are first asked for. */
async function blockOf(place: Place, content: BlockContent, filters: Plugin[]): Promise<BlockEvent> {
  let deltas: BlockEvent['table_deltas'] | undefined
  return {
    ...place,
    actions: await filtered(content.actions, filters),
    get table_deltas() {
      deltas ??= content.table_deltas
      return deltas
    },
    set table_deltas(rows) {
      deltas = rows
    },
  }
}

async function filtered(actions: ActionRow[], plugins: Plugin[]): Promise<ActionRow[]> {
  if (plugins.length === 0) return actions
  const hidden = new Set<ActionRow>()
  for (const plugin of plugins)
    for (const action of actions)
      if (!hidden.has(action) && (await plugin.filter?.(action)) === false) hidden.add(action)
  return actions.filter((action) => !hidden.has(action))
}

async function load(specifier: string): Promise<Plugin> {
  const module = await importPlugin(specifier)
  const candidates = [module, module.default] as (Plugin | undefined)[]
  const plugin = candidates.find((one) => HOOKS.some((hook) => one?.[hook]))
  if (!plugin) throw new UsageError(`PLUGINS names ${specifier}, which exports none of onBlock, onUndo and filter`)
  const odd = [...HOOKS, 'setup' as const].find((hook) => plugin[hook] && typeof plugin[hook] !== 'function')
  if (odd) throw new UsageError(`PLUGINS names ${specifier}, whose ${odd} is not a function`)
  return plugin
}
