import { sql } from 'kysely'
import type { Ranges } from '../../runtime/ranges.js'
import type { Session } from '../database.js'

/** Asks for those of the blocks that are stored to be stored again, for one contract or for '*'. */
export async function requestRewrite(session: Session, chain: string, contract: string, blocks: Ranges): Promise<void> {
  await session.rows(sql`
    INSERT INTO internal.rewrites AS r
    SELECT chain, ${contract}, due FROM internal.progress,
      LATERAL (SELECT stored * internal.span(retained_floor, tip) * ${blocks}::int4multirange AS due) asked
    WHERE chain = ${chain} AND NOT isempty(due)
    ON CONFLICT (chain, contract) DO UPDATE SET blocks = r.blocks + excluded.blocks`)
}

/** A rewrite of '*' also does what was asked for any single contract. */
export async function finishRewrite(session: Session, chain: string, contract: string, blocks: Ranges): Promise<void> {
  await session.rows(sql`
    UPDATE internal.rewrites SET blocks = blocks - ${blocks}::int4multirange
    WHERE chain = ${chain} AND ${contract} IN ('*', contract) AND blocks && ${blocks}::int4multirange`)
}
