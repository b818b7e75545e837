import type { Session } from '../database.js'
import type { SyncStatusRow } from '../relations.js'

/** Undefined if the chain is not in the database. */
export function readSyncStatus(session: Session, chain: string): Promise<SyncStatusRow | undefined> {
  return session.kysely.selectFrom('public.sync_status').selectAll().where('chain', '=', chain).executeTakeFirst()
}

/** Whether the block is the last one that is stored of some chain. */
export async function isTip(session: Session, blockId: string): Promise<boolean> {
  const found = await session.kysely
    .selectFrom('public.sync_status')
    .select('chain')
    .where('last_block_id', '=', blockId)
    .executeTakeFirst()
  return found !== undefined
}
