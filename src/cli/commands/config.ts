import { printable } from '../../runtime/redact.js'
import { readSettings } from '../../settings/settings.js'
import { type Context, ENV_FILE } from '../context.js'

export function config(context: Context): void {
  for (const { name, value, shown } of readSettings(process.env, ENV_FILE)) {
    const isPlain = typeof value === 'boolean' || typeof value === 'number'
    context.print(`${name}=${printable(isPlain ? String(value) : (shown ?? ''))}`)
  }
}
