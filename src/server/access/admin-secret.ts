import { timingSafeEqual } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { hashKey } from '../../store/catalog/api-keys.js'

export interface Credentials {
  secret: string | undefined
  /** A key, or the secret in a key's place. */
  token: string | undefined
}

/** `more` holds the headers of a websocket's first message, in any letter case. */
export function credentialsIn(sent: IncomingHttpHeaders, more: object = {}): Credentials {
  const headers = new Map(
    [...Object.entries(sent), ...Object.entries(more)].map(([name, value]) => [name.toLowerCase(), String(value)]),
  )
  const bearer = /^bearer\s+(\S+)/i.exec(headers.get('authorization') ?? '')?.[1]
  return { secret: headers.get('x-hasura-admin-secret'), token: headers.get('x-chaingraph-api-key') || bearer }
}

export function isAdmin({ secret = '', token = '' }: Credentials, adminSecret: string | undefined): boolean {
  if (!adminSecret) return false
  // Node reads a header as Latin-1, whereas curl sends UTF-8.
  const spellings = [adminSecret, Buffer.from(adminSecret).toString('latin1')]
  return [secret, token].some((text) =>
    spellings.some((written) => timingSafeEqual(Buffer.from(hashKey(text)), Buffer.from(hashKey(written)))),
  )
}
