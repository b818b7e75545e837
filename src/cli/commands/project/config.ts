import { printable } from '../../../runtime/redact.js'
import { ENV_FILE } from '../../../settings/env-file.js'
import { readSettings } from '../../../settings/settings.js'

export function config(): void {
  for (const { name, value, shown } of readSettings(process.env, ENV_FILE)) {
    const isPlain = typeof value === 'boolean' || typeof value === 'number'
    process.stdout.write(`${name}=${printable(isPlain ? String(value) : (shown ?? ''))}\n`)
  }
}
