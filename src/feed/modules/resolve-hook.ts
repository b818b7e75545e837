// Node runs this on a thread of its own, for every `import` after it is registered. See native-imports.ts.
import type { InitializeHook, ResolveHook } from 'node:module'
import { sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { MessagePort } from 'node:worker_threads'

export interface HookData {
  /** One number, shared with the main thread: how often the plugins' files have been forgotten. */
  generation: Int32Array
  /** Gets the path of each local file that is imported. */
  port: MessagePort
}

/** A plugin may import these where its project has not installed them, and then gets shipgraph's own copies. */
export const LENT_MODULES = ['shipgraph', 'shipgraph/client', 'kysely', 'kysely/helpers/postgres']

const OWN_CODE = fileURLToPath(new URL('../../', import.meta.url))

/** Whether the file is the user's own: not of shipgraph, and not of an installed package. */
export const isLocal = (file: string): boolean =>
  !file.startsWith(OWN_CODE) && !file.includes(`${sep}node_modules${sep}`)

let data: HookData

export const initialize: InitializeHook<HookData> = (given) => {
  data = given
}

export const resolve: ResolveHook = async (specifier, context, next) => {
  const found = await Promise.resolve(next(specifier, context)).catch((error) => {
    if (!LENT_MODULES.includes(specifier)) throw error
    return next(specifier, { ...context, parentURL: import.meta.url })
  })
  if (!found.url.startsWith('file:') || !isLocal(fileURLToPath(found.url))) return found
  data.port.postMessage(fileURLToPath(found.url))
  const generation = Atomics.load(data.generation, 0)
  if (generation === 0) return found
  const url = new URL(found.url)
  url.searchParams.set('reload', String(generation))
  return { ...found, url: url.href }
}
