import { sql } from 'kysely'
import type { Entry } from '../../whitelist/manifest.js'
import type { Session, Transaction } from '../database.js'

export function listReady(session: Session, chain: string): Promise<Pick<Entry, 'appId' | 'contract'>[]> {
  return session.rows(sql<Pick<Entry, 'appId' | 'contract'>>`
    SELECT app_id AS "appId", contract FROM public.whitelists WHERE chain = ${chain} AND history_ready`)
}

/** Triggers clear the flag whenever the data becomes doubtful. migrations/0007-readiness.sql has that rule. */
export async function setReady(transaction: Transaction, entry: Entry, isReady: boolean): Promise<void> {
  await transaction.rows(sql`
    UPDATE public.whitelists SET history_ready = ${isReady}
    WHERE (app_id, chain, contract) = (${entry.appId}, ${entry.chain}, ${entry.contract})`)
}
