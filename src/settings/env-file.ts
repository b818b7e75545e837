import { UsageError } from '../runtime/errors.js'
import { readTextFile } from '../runtime/text-files.js'

export interface Assignment {
  value: string
  /** The file and line. */
  source: string
}

/** Reads NAME=value lines, with `export`, comments, quotes and `${OTHER}` as shells and Docker Compose have them. */
export function readEnvFile(path: string, environment: NodeJS.ProcessEnv): Map<string, Assignment> {
  const assignments = new Map<string, Assignment>()
  for (const [index, line] of readTextFile(path).split('\n').entries()) {
    if (/^\s*(#|$)/.test(line)) continue
    const source = `${path}:${index + 1}`
    const [, name, rest = ''] = /^\s*(?:export\s+)?([\w.-]+)\s*=(.*)$/.exec(line) ?? []
    if (!name) throw new UsageError(`${source}: write a setting as NAME=value, or start the line with #`)
    const [, quote, quoted] = /^\s*(["'])(.*?)\1\s*(?:#.*)?$/.exec(rest) ?? []
    if (!quote && /^\s*["'“‘]/.test(rest))
      throw new UsageError(`${source}: put the value of ${name} between two plain quotes, or none`)
    const value = quoted ?? rest.replace(/\s#.*/, '').trim()
    const expand = (whole: string, other: string): string =>
      environment[other] || (assignments.get(other)?.value ?? whole)
    assignments.set(name, { value: quote === "'" ? value : value.replace(/\$\{(\w+)\}/g, expand), source })
  }
  return assignments
}
