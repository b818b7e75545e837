import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { Kysely } from 'kysely'
import { messageOf, UsageError } from '../runtime/errors.js'
import type { ActionRow, Relations } from '../store/relations.js'
import type { Consumer } from './consumer.js'
import type { BlockContent } from './whole-blocks.js'

export interface UndoEvent {
  chain: string
  /** For an undo, the last block that still stands. */
  block_num: number
  block_id: string | null
  irreversible_block_num: number
}

export type BlockEvent = UndoEvent & BlockContent

/** What a plugin module exports. `db` is a transaction that commits together with the plugin's cursor. */
export interface Plugin<Tables = object> {
  /** Names its cursor. By default its entry in PLUGINS. */
  name?: string
  /** Runs at each start, before any event. */
  setup?(db: Kysely<Relations & Tables>): void | Promise<void>
  onBlock?(block: BlockEvent, db: Kysely<Relations & Tables>): void | Promise<void>
  onUndo?(undo: UndoEvent, db: Kysely<Relations & Tables>): void | Promise<void>
  /** False hides the action from the plugins that come after this one. */
  filter?(action: ActionRow): boolean | undefined | Promise<boolean | undefined>
}

/** Each plugin is a consumer of its own, which runs the filters of those before it. */
export async function loadPlugins(specifiers: string[], chain: string): Promise<Consumer[]> {
  const consumers: Consumer[] = []
  const earlier: Plugin[] = []
  for (const specifier of specifiers) {
    const plugin = await load(specifier)
    const name = `plugin ${plugin.name ?? specifier.replace(/^\.\//, '')}`
    const filters = [...earlier]
    earlier.push(plugin)
    if (consumers.some((other) => other.name === name))
      throw new UsageError(`PLUGINS has the ${name} twice: keep one, or export another name`)
    if (!plugin.onBlock && !plugin.onUndo) continue
    consumers.push({
      name,
      setup: async (transaction) => plugin.setup?.(transaction.kysely),
      async take({ type, content, block_num, block_id, irreversible_block_num }, transaction) {
        const event = { chain, block_num, block_id, irreversible_block_num }
        if (type === 'undo') await plugin.onUndo?.(event, transaction.kysely)
        else if (content)
          await plugin.onBlock?.(
            { ...event, ...content, actions: await filtered(content.actions, filters) },
            transaction.kysely,
          )
      },
    })
  }
  return consumers
}

async function filtered(actions: ActionRow[], plugins: Plugin[]): Promise<ActionRow[]> {
  const hidden = new Set<ActionRow>()
  for (const plugin of plugins)
    for (const action of actions)
      if (!hidden.has(action) && (await plugin.filter?.(action)) === false) hidden.add(action)
  return actions.filter((action) => !hidden.has(action))
}

async function load(specifier: string): Promise<Plugin> {
  const isPath = /^[./]|\.[cm]?js$/.test(specifier)
  const module = await import(isPath ? pathToFileURL(resolve(specifier)).href : specifier).catch((error) => {
    throw new UsageError(`PLUGINS names ${specifier}, which cannot be loaded: ${messageOf(error)}`)
  })
  const plugin: Plugin = { ...module.default, ...module }
  if (!plugin.onBlock && !plugin.onUndo && !plugin.filter)
    throw new UsageError(`PLUGINS names ${specifier}, which exports none of onBlock, onUndo and filter`)
  return plugin
}
