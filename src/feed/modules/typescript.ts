import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { createJiti } from 'jiti'
import { LENT_MODULES } from './resolve-hook.js'

/** Nothing is written: the folders may be read-only, and a cache in a shared one could be anybody's. */
const OPTIONS = { fsCache: false, moduleCache: true, tryNative: false }
/** What jiti puts in place of code that does not parse. */
const FAILURE = /^exports\.__JITI_ERROR__ = (.*)/s

const compiler = createJiti(import.meta.url, OPTIONS)

/** Runs a TypeScript file. The compiled code keeps its lines. `onFile` hears of each file before it is compiled. */
export async function importTypeScript(file: string, onFile: (file: string) => void): Promise<unknown> {
  const virtualModules: Record<string, unknown> = {}
  for (const name of LENT_MODULES.filter((name) => !isInstalled(name, file) && isInstalled(name, import.meta.url)))
    virtualModules[name] = await import(name)
  const jiti = createJiti(file, {
    ...OPTIONS,
    virtualModules,
    tsconfigPaths: true,
    // As for the compiler, an import with no extension means the TypeScript file first.
    extensions: ['.ts', '.mts', '.cts', '.js', '.mjs', '.cjs'],
    transform(options) {
      if (options.filename) onFile(options.filename)
      return { code: compile(options) }
    },
  })
  return jiti.import(file)
}

/** Throws the first syntax error of a JavaScript file, with its place. Node's own error has none. */
export function checkSyntax(filename: string): void {
  compile({ filename, source: readFileSync(filename, 'utf8'), async: true })
}

function compile(options: Parameters<typeof compiler.transform>[0]): string {
  const code = compiler.transform(options)
  const failure = FAILURE.exec(code)?.[1]
  if (!failure) return code
  const { message, line } = JSON.parse(failure) as { message: string; line: number }
  const error = new SyntaxError(message.replace(`${options.filename}: `, '').trim())
  throw Object.assign(error, { stack: `${error}\n    at ${options.filename}:${line || 1}:1` })
}

function isInstalled(name: string, from: string): boolean {
  try {
    return Boolean(createRequire(from).resolve(name))
  } catch {
    return false
  }
}
