import { createHash } from 'node:crypto'
import { sql } from 'kysely'
import type { Session } from '../database.js'

export interface ApiKey {
  account: string
  /** The key's hash. */
  api_key: string
  domain_names: string
  requests_per_second: number | null
  max_subscriptions: number | null
  created_at: Date
}

/** Keys are long and random, so a plain hash is enough. */
export const hashKey = (key: string): string => createHash('sha256').update(key).digest('hex')

export function listKeys(session: Session): Promise<ApiKey[]> {
  return session.rows(sql<ApiKey>`SELECT * FROM public.api_users ORDER BY account`)
}

/** False if the name or the key is there already. */
export async function addKey(
  session: Session,
  name: string,
  key: string,
  limits: { origins?: string; rate?: number; subscriptions?: number },
): Promise<boolean> {
  const added = await session.first(sql`
    INSERT INTO public.api_users (account, api_key, domain_names, requests_per_second, max_subscriptions)
    VALUES (${name}, ${hashKey(key)}, ${limits.origins ?? ''}, ${limits.rate ?? null}, ${limits.subscriptions ?? null})
    ON CONFLICT DO NOTHING RETURNING id`)
  return added !== undefined
}

export async function removeKey(session: Session, name: string): Promise<boolean> {
  return (await session.first(sql`DELETE FROM public.api_users WHERE account = ${name} RETURNING id`)) !== undefined
}
