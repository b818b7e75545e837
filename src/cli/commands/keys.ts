import { randomBytes } from 'node:crypto'
import { UsageError } from '../../runtime/errors.js'
import { printable } from '../../runtime/redact.js'
import { addKey, listKeys, removeKey } from '../../store/catalog/api-keys.js'
import type { Context } from '../context.js'

export async function create(
  context: Context,
  name: string,
  { origin, rate, subscriptions }: { origin?: string[]; rate?: number; subscriptions?: number },
): Promise<void> {
  const key = `sg_${randomBytes(24).toString('hex')}`
  if (!(await addKey(await context.database(), name, key, { origins: origin?.join(), rate, subscriptions }))) {
    throw new UsageError(`there is a key called ${name} already: revoke it, or choose another name`)
  }
  context.print(`The key of ${printable(name)}, which is not stored and cannot be shown again:\n${key}`)
}

export async function list(context: Context): Promise<void> {
  const keys = await listKeys(await context.database())
  for (const { account, created_at, domain_names, requests_per_second: rate, max_subscriptions: most } of keys) {
    const limits = [
      domain_names || 'any origin',
      rate && `${rate} requests a second`,
      most && `${most} subscriptions`,
    ].filter(Boolean)
    context.print(printable(`${account}  ${created_at.toISOString().slice(0, 10)}  ${limits.join(', ')}`))
  }
  if (keys.length === 0) context.print('there are no keys')
}

export async function revoke(context: Context, name: string): Promise<void> {
  if (!(await removeKey(await context.database(), name)))
    throw new UsageError(`there is no key called ${name}: see \`shipgraph keys list\``)
  context.print(`the key of ${printable(name)} is revoked`)
}
