import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { stringify } from 'yaml'
import { type Context, ENV_FILE } from './context.js'

export const yamlOf = (value: object): string => stringify(value, { singleQuote: true, aliasDuplicateObjects: false })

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
