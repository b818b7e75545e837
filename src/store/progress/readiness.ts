import { sql } from 'kysely'
import type { Ranges } from '../../runtime/ranges.js'
import type { Entry } from '../../whitelist/manifest.js'
import type { Session, Transaction } from '../database.js'

export function listReady(session: Session, chain: string): Promise<Pick<Entry, 'appId' | 'contract'>[]> {
  return session.rows(sql<Pick<Entry, 'appId' | 'contract'>>`
    SELECT app_id AS "appId", contract FROM public.whitelists WHERE chain = ${chain} AND history_ready`)
}

export async function setReady(transaction: Transaction, entry: Entry, isReady: boolean): Promise<void> {
  await transaction.rows(sql`
    UPDATE public.whitelists SET history_ready = ${isReady}
    WHERE (app_id, chain, contract) = (${entry.appId}, ${entry.chain}, ${entry.contract})`)
}

/** For the commit that makes the data of these entries, or of all, doubtful: no reader must see that beside history_ready. */
export async function withdrawReady(transaction: Transaction, chain: string, contracts?: string[]): Promise<void> {
  await transaction.rows(sql`
    UPDATE public.whitelists SET history_ready = false
    WHERE chain = ${chain} AND history_ready ${contracts ? sql`AND contract = ANY (${contracts})` : sql``}`)
}

/** For the commit that asks for more history. Once that is stored, it has yet to correct what was assumed without it. */
export async function withdrawWhereLacking(transaction: Transaction, chain: string): Promise<void> {
  await transaction.rows(sql`
    UPDATE public.whitelists w SET history_ready = false
    FROM internal.entry_ranges e JOIN internal.progress p USING (chain)
    WHERE w.chain = ${chain} AND (e.app_id, e.chain, e.contract) = (w.app_id, w.chain, w.contract) AND w.history_ready
      AND (e.wanted - e.covered) && internal.span(1, p.tip)`)
}

/** Rows and ABIs that were read over RPC while one of the blocks was the head may hold what a fork has taken back. */
export async function doubtReadsAt(transaction: Transaction, chain: string, blocks: Ranges): Promise<void> {
  await transaction.rows(sql`
    UPDATE public.whitelists w SET history_ready = false FROM (
      SELECT l.contract FROM internal.state_reads r JOIN internal.state_loads l ON l.id = r.load_id
      WHERE l.chain = ${chain} AND ${blocks}::int4multirange @> ANY (r.head_nums)
      UNION SELECT contract FROM internal.abi_versions
      WHERE chain = ${chain} AND global_sequence < 0 AND ${blocks}::int4multirange @> read_at
    ) doubted
    WHERE w.chain = ${chain} AND w.contract IN ('*', doubted.contract) AND w.history_ready`)
}
