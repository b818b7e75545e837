import { type SelectQueryBuilder, sql } from 'kysely'
import type { Entry } from '../../whitelist/manifest.js'
import type { Mapping } from '../../whitelist/mapping.js'
import type { Session } from '../database.js'
import type { Schema } from '../schema/schema.js'

export function selectEntries(
  session: Session,
): SelectQueryBuilder<Schema & { w: Schema['public.whitelists'] }, 'w', Entry> {
  return session.kysely
    .selectFrom('public.whitelists as w')
    .select(['w.app_id as appId', 'w.chain', 'w.contract', 'w.start_block as startBlock'])
    .select(['w.actions', 'w.tables', 'w.accounts', 'w.exclude'])
}

export function selectMappings(session: Session): SelectQueryBuilder<Schema, 'public.mappings', Mapping> {
  return session.kysely
    .selectFrom('public.mappings')
    .select(({ fn }) => [
      'chain',
      'contract',
      'contract_type as type',
      fn.coalesce('tables', sql<Mapping['tables']>`'[]'`).as('tables'),
      'actions',
      'abi',
      'abi_overrides as abiOverrides',
    ])
}
