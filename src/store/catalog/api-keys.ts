import { createHash } from 'node:crypto'
import type { Session } from '../database.js'
import type { Row } from '../schema/schema.js'

export type ApiKey = Row<'public.api_users'>

/** Keys are long and random, so a plain hash is enough. */
export const hashKey = (key: string): string => createHash('sha256').update(key).digest('hex')

export function listKeys(session: Session): Promise<ApiKey[]> {
  return session.kysely.selectFrom('public.api_users').selectAll().orderBy('account').execute()
}

/** False if the name or the key is there already. */
export async function addKey(
  session: Session,
  name: string,
  key: string,
  limits: { origins?: string; rate?: number; subscriptions?: number },
): Promise<boolean> {
  const added = await session.kysely
    .insertInto('public.api_users')
    .values({
      account: name,
      api_key: hashKey(key),
      domain_names: limits.origins ?? '',
      requests_per_second: limits.rate ?? null,
      max_subscriptions: limits.subscriptions ?? null,
    })
    .onConflict((conflict) => conflict.doNothing())
    .returning('id')
    .executeTakeFirst()
  return added !== undefined
}

export async function removeKey(session: Session, name: string): Promise<boolean> {
  const { numDeletedRows } = await session.kysely
    .deleteFrom('public.api_users')
    .where('account', '=', name)
    .executeTakeFirstOrThrow()
  return numDeletedRows > 0
}
