import type { Entry } from '../../whitelist/manifest.js'
import type { Session, Transaction } from '../database.js'

export function listReady(session: Session, chain: string): Promise<Pick<Entry, 'appId' | 'contract'>[]> {
  return session.kysely
    .selectFrom('public.whitelists')
    .select(['app_id as appId', 'contract'])
    .where('chain', '=', chain)
    .where('history_ready', '=', true)
    .execute()
}

/** Triggers clear the flag whenever the data becomes doubtful. migrations/0007-readiness.sql has that rule. */
export async function setReady(transaction: Transaction, entry: Entry, isReady: boolean): Promise<void> {
  await transaction.kysely
    .updateTable('public.whitelists')
    .set({ history_ready: isReady })
    .where((eb) => eb.and({ app_id: entry.appId, chain: entry.chain, contract: entry.contract }))
    .execute()
}
