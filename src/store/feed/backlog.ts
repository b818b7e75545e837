import { sql } from 'kysely'
import type { Session } from '../database.js'
import type { GapRow } from '../relations.js'

/** The blocks that a reader of the feed has yet to pass. */
export interface Backlog {
  first: number
  last: number
  /** The gap at the first of them, if there is one. */
  gap: GapRow | null
}

/** `after` is undefined for a reader that starts at the floor. The result is undefined if it has passed all blocks. */
export function readBacklog(session: Session, chain: string, after: number | undefined): Promise<Backlog | undefined> {
  return session.first(sql<Backlog>`
    SELECT next AS first, tip AS last, (
      SELECT to_json(g) FROM public.block_gaps g
      WHERE g.chain = p.chain AND next BETWEEN first_block AND last_block ORDER BY contract NULLS FIRST LIMIT 1) AS gap
    FROM internal.progress p, coalesce(${after ?? null}::integer + 1, greatest(floor, retained_floor)) next
    WHERE chain = ${chain} AND next <= tip`)
}
