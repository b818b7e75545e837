import { UsageError } from '../runtime/errors.js'
import { readTextFile } from '../runtime/text-files.js'

export const ENV_FILE = '.env'

export interface Assignment {
  value: string
  /** The file and line. */
  source: string
}

const ASSIGNMENT = /^\s*(?:export\s+)?([\w.-]+)\s*=(.*)$/
const QUOTED = /^\s*(["'])(.*?)\1\s*(?:#.*)?$/s
const REFERENCE = /\$\{(\w+)(?::?-([^{}]*))?\}/g

/** Reads NAME=value lines, with `export`, comments, quotes and `${OTHER:-default}` as Docker Compose has them. */
export function readEnvFile(path: string, environment: NodeJS.ProcessEnv): Map<string, Assignment> {
  const assignments = new Map<string, Assignment>()
  const expand = (whole: string, other: string, fallback?: string): string =>
    environment[other] || assignments.get(other)?.value || (fallback ?? (assignments.has(other) ? '' : whole))
  const lines = readTextFile(path).split('\n')
  for (let index = 0; index < lines.length; index++) {
    const [line = '', source] = [lines[index], `${path}:${index + 1}`]
    if (/^\s*(#|$)/.test(line)) continue
    let [, name, rest = ''] = ASSIGNMENT.exec(line) ?? []
    if (!name) throw new UsageError(`${source}: write a setting as NAME=value, or start the line with #`)
    // Another program's certificate may span lines. Any other open quote is a slip, which must not swallow settings.
    while (/^["']-----BEGIN/.test(rest) && !QUOTED.test(rest) && index + 1 < lines.length) rest += `\n${lines[++index]}`
    const [, quote, quoted] = QUOTED.exec(rest) ?? []
    if (!quote && /^\s*["'“‘]/.test(rest))
      throw new UsageError(`${source}: put the value of ${name} between two plain quotes, or none`)
    // Text copied from a web page brings no-break spaces.
    const value = quoted ?? rest.replaceAll('\u00a0', ' ').replace(/\s#.*/, '').trim()
    assignments.set(name, { value: quote === "'" ? value : value.replace(REFERENCE, expand), source })
  }
  return assignments
}
