import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { messageOf, UsageError } from '../../runtime/errors.js'
import type { KnownContracts } from './contracts.js'
import { TYPES_HEADER, typesText } from './types-text.js'

/** Returns whether the file has changed. One that is right is not touched, since editors and builds watch it. */
export function writeTypesFile(path: string, known: KnownContracts): boolean {
  const lacking = known.contracts.find(({ failure }) => failure)
  if (lacking) throw new Error(`the ABI of ${lacking.name} is not stored, and the node fails: ${lacking.failure}`)
  const text = typesText(known)
  try {
    if (existsSync(path) && readFileSync(path, 'utf8') === text) return false
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(path, text)
    return true
  } catch (error) {
    throw new UsageError(`${path} cannot be written: ${messageOf(error)}`)
  }
}

export function isTypesFile(path: string): boolean {
  try {
    return readFileSync(path, 'utf8').startsWith(TYPES_HEADER)
  } catch {
    return false
  }
}
