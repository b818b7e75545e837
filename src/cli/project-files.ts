import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { stringify } from 'yaml'
import { ENV_FILE } from '../settings/env-file.js'
import type { Context } from './context.js'

/** Where shipgraph itself is, with the files that it copies into projects. */
export const PACKAGE_FOLDER = fileURLToPath(new URL('../../', import.meta.url))

export const yamlOf = (value: object): string => stringify(value, { singleQuote: true, aliasDuplicateObjects: false })

/** A path for a new YAML file that no file has yet, and that the loader will not pass over as hidden. */
export function freeYamlPath(folder: string, name: string, suffix = ''): string {
  const stem = join(folder, name.replace(/^\.|[^\p{L}\p{N}.-]/gu, '_').slice(0, 60))
  for (let copy = 1; ; copy++) {
    const path = `${stem}${copy > 1 ? `-${copy}` : ''}${suffix}.yml`
    if (!existsSync(path)) return path
  }
}

/** Never overwrites: a file that is there is the user's. */
export function writeNewFile(context: Context, path: string, text: string): void {
  if (existsSync(path)) {
    context.print(`kept ${path}`)
    return
  }
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, text, { mode: path === ENV_FILE ? 0o600 : 0o644 })
  context.print(`wrote ${path}`)
}
