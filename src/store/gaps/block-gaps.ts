import type { Session } from '../database.js'
import type { GapRow } from '../relations.js'

/** The view works them out from the same records as `Coverage`. */
export function listGaps(session: Session, chain: string): Promise<GapRow[]> {
  return session.kysely.selectFrom('public.block_gaps').selectAll().where('chain', '=', chain).execute()
}
