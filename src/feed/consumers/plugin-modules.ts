import { createRequire } from 'node:module'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { messageOf, UsageError } from '../../runtime/errors.js'

/** What a module exports. Nothing of it has been checked. */
export type Exports = Record<string, unknown>

export async function importPlugin(specifier: string): Promise<Exports> {
  return import(locate(specifier)).catch((error) => {
    throw new UsageError(`PLUGINS names ${specifier}, which cannot be loaded: ${messageOf(error)}`)
  })
}

/** A package is looked for in the project first, since shipgraph may be installed somewhere else. */
function locate(specifier: string): string {
  if (/^[./]|\.[cm]?js$/.test(specifier)) return pathToFileURL(resolve(specifier)).href
  try {
    return pathToFileURL(createRequire(resolve('package.json')).resolve(specifier)).href
  } catch {
    return specifier
  }
}
