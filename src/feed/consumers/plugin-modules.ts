// Node itself loads a plugin in JavaScript, and jiti one in TypeScript. Both keep what they have loaded for the whole
// process, so what is known of the plugins' files is kept here for the whole process too.
import { existsSync, realpathSync } from 'node:fs'
import { createRequire } from 'node:module'
import { isAbsolute, join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { messageOf, UsageError } from '../../runtime/errors.js'
import { missingImport, placeOf, placeText } from '../modules/error-places.js'
import { NativeImports } from '../modules/native-imports.js'
import { PluginScope } from '../modules/plugin-scope.js'
import { isLocal } from '../modules/resolve-hook.js'

/** What a module exports. Nothing of it has been checked. */
export type Exports = Record<string, unknown>

const HOOKS = ['onBlock', 'onUndo', 'filter', 'setup']
const TYPESCRIPT = /\.[cm]?ts$/
const ENDINGS = ['', '.ts', '.mts', '.cts', '.js', '.mjs', '.cjs', '.json']
const LACKS_LENT_MODULE = /^Cannot find package '(shipgraph|kysely)'/

const { cache: commonJsModules } = createRequire(import.meta.url)
const files = new Set<string>()
let nativeImports: NativeImports | undefined

/** The hooks that it returns run in the plugin's own scope. A mistake is a UsageError with its file and line. */
export async function importPlugin(specifier: string): Promise<Exports> {
  const scope = new PluginScope(specifier)
  const location = locate(specifier)
  const note = (file: string): void => {
    scope.files.add(file)
    if (isLocal(file)) files.add(file)
  }
  if (isAbsolute(location)) note(location)
  try {
    if (isAbsolute(location) && !existsSync(location)) throw new Error(`there is no file ${location}`)
    // A stack has the real path, where the file is reached through a link.
    if (isAbsolute(location)) note(realpathSync(location))
    const module = await scope.run(() => load(location, note)).finally(() => takeNativeFiles(note))
    return inScope(module as Exports, scope)
  } catch (thrown) {
    const error = await withPlace(thrown, scope.files)
    const [place, missing] = [placeOf(error), missingImport(error)]
    // Whichever of these is written next may mend it.
    for (const file of [place?.file ?? [], missing ? candidatesFor(missing.path) : []].flat()) note(file)
    const cause = `${place ? `${placeText(place)}: ` : ''}${messageOf(error).replace(/\nRequire stack:.*/s, '')}`
    throw new UsageError(`PLUGINS names ${specifier}, which cannot be loaded: ${cause}`, { cause: error })
  }
}

/** Makes `pluginFiles` complete, and `forgetPlugins` possible. It must come before the first plugin is imported. */
export function trackPluginFiles(): void {
  nativeImports ??= new NativeImports()
}

/** The local files on which the plugins depend, with any that they look for in vain. */
export function pluginFiles(): string[] {
  takeNativeFiles((file) => files.add(file))
  return [...new Set([...files, ...Object.keys(commonJsModules).filter(isLocal)])]
}

/** The next import of a plugin runs its local files anew. Installed packages stay as they are. */
export function forgetPlugins(): void {
  for (const file of pluginFiles()) delete commonJsModules[file]
  files.clear()
  nativeImports?.forget()
}

async function load(location: string, note: (file: string) => void): Promise<unknown> {
  const isFile = isAbsolute(location)
  if (isFile && TYPESCRIPT.test(location))
    return (await import('../modules/typescript.js')).importTypeScript(location, note)
  const url = isFile ? pathToFileURL(location).href : location
  try {
    return await import(url)
  } catch (error) {
    if (nativeImports || !LACKS_LENT_MODULE.test(messageOf(error))) throw error
    // Node runs none of the files before it has found them all, so nothing runs twice.
    nativeImports = new NativeImports()
    nativeImports.forget()
    return import(url)
  }
}

function takeNativeFiles(note: (file: string) => void): void {
  for (const file of nativeImports?.takeFiles() ?? []) note(file)
}

/** The path of a file, or else the specifier. A package is looked for in the project first. */
function locate(specifier: string): string {
  if (/^[./]|\.[cm]?[jt]s$/.test(specifier)) return resolve(specifier)
  try {
    return createRequire(resolve('package.json')).resolve(specifier)
  } catch {
    return specifier
  }
}

/** Node does not say where an ES module fails to parse, so its files are parsed again. */
async function withPlace(error: unknown, suspects: Set<string>): Promise<unknown> {
  if (!(error instanceof SyntaxError) || placeOf(error)) return error
  const { checkSyntax } = await import('../modules/typescript.js')
  try {
    for (const file of suspects) if (/\.m?js$/.test(file)) checkSyntax(file)
    return error
  } catch (placed) {
    return placed
  }
}

/** The files that would answer an import of the path. With no path it wants a package, which npm notes. */
function candidatesFor(path: string | undefined): string[] {
  if (!path) return ['package.json', 'package-lock.json'].map((name) => resolve(name))
  const stem = path.replace(/\.[cm]?js$/, '')
  return ENDINGS.flatMap((ending) => [stem + ending, join(stem, `index${ending}`)])
}

/** A view of the exports, and of the default one, in which each hook is called through the scope. */
function inScope(module: Exports, scope: PluginScope): Exports {
  const view = (owner: Exports): Exports => {
    const hooks = HOOKS.flatMap((name) => {
      const hook = owner[name]
      return typeof hook === 'function' ? [[name, (...input: unknown[]) => scope.call(hook.bind(owner), input)]] : []
    })
    const own: Exports = Object.fromEntries(hooks)
    if (owner === module && Object(module.default) === module.default) own.default = view(module.default as Exports)
    return new Proxy(own, { get: (_, name: string) => (Object.hasOwn(own, name) ? own[name] : owner[name]) })
  }
  scope.describe([module, module.default as Exports].find((one) => HOOKS.some((hook) => one?.[hook])) ?? {})
  return view(module)
}
