import { existsSync, readFileSync } from 'node:fs'
import { dirname, isAbsolute, relative, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { isLocal } from './resolve-hook.js'

export interface Place {
  file: string
  line: number
}

/** A frame of a stack, or the line that Node puts above some syntax errors. */
const FRAME = /^(?:\s+at (?:async )?(?:[^(\n]* \()?)?((?:file:\/\/|\/|[A-Z]:\\).*?):(\d+)(?::\d+)?\)?$/gm
/** The words of `import` and of `require`. */
const MISSING = /^Cannot find (?:module|package) '(.+)'(?: imported from |\nRequire stack:\n- )(.+)/

/** The places in an error's stack, innermost first. */
export function placesIn(error: unknown): Place[] {
  const stack = error instanceof Error ? String(error.stack) : ''
  return [...stack.matchAll(FRAME)].map(([, where = '', line]) => ({ file: pathOf(where), line: Number(line) }))
}

/** Where in the user's own files an error arose, if it tells. */
export const placeOf = (error: unknown): Place | undefined =>
  missingImport(error)?.place ?? placesIn(error).find(({ file }) => isLocal(file))

/** As file:line, in the shortest spelling. */
export function placeText({ file, line }: Place): string {
  const near = relative('', file)
  return `${near.startsWith('..') ? file : near}:${line}`
}

/** The import that found nothing. `path` is where it looked, unless it names a package. */
export function missingImport(error: unknown): { place: Place; path: string | undefined } | undefined {
  const [, wanted, importer] = MISSING.exec(error instanceof Error ? error.message : '') ?? []
  const file = pathOf(importer ?? '')
  if (!wanted || !isLocal(file) || !existsSync(file)) return undefined
  const spelling = isAbsolute(wanted) ? relative(dirname(file), wanted).replaceAll('\\', '/') : wanted
  const index = readFileSync(file, 'utf8')
    .split('\n')
    .findIndex((line) => /\b(from|import|require)\b/.test(line) && line.includes(spelling))
  const isPath = isAbsolute(wanted) || wanted.startsWith('.')
  return { place: { file, line: Math.max(index, 0) + 1 }, path: isPath ? resolve(dirname(file), wanted) : undefined }
}

function pathOf(where: string): string {
  try {
    return fileURLToPath(where)
  } catch {
    return where
  }
}
