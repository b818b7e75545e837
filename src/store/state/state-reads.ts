import { sql } from 'kysely'
import type { Position } from '../../antelope/ship/protocol.js'
import { anyOf } from '../../postgres/any-of.js'
import type { Database, Session } from '../database.js'
import { writeLocked } from '../progress/progress.js'
import { inSelection, ofTable, readLoad, type StateLoad, updateLoad } from './state-loads.js'

/** On which branch the node was while it answered. */
export interface NodeBranch {
  /** Its head before and after each request. */
  heads: Position[]
  /** The newest fork that was known before the first request. */
  lastFork: string
}

/** A segment of a load, with the heads on which it rests, for as long as those may be forked away. */
export interface StateRead {
  id: string
  loadId: string
  contract: string
  heads: Position[]
  /** A fork has since replaced a block at or under one of the heads. */
  forked: boolean
}

export async function recordRead(
  session: Session,
  load: StateLoad,
  firstScope: string,
  read: NodeBranch,
): Promise<void> {
  const heads = [...new Map(read.heads.map((head) => [head.id, head])).values()]
  await session.kysely
    .insertInto('internal.state_reads')
    .values({
      load_id: load.id,
      first_scope: firstScope,
      head_nums: heads.map(({ num }) => num),
      head_ids: heads.map(({ id }) => id),
      last_fork: read.lastFork,
    })
    .execute()
}

export function listReads(session: Session, chain: string): Promise<StateRead[]> {
  return session.rows(sql<StateRead>`
    SELECT r.id, r.load_id AS "loadId", l.contract,
      (SELECT json_agg(head) FROM unnest(r.head_nums, r.head_ids) head (num, id)) AS heads,
      EXISTS (
        SELECT FROM internal.forks f
        WHERE f.chain = l.chain AND f.id > r.last_fork AND f.first_block <= ANY (r.head_nums)
      ) AS forked
    FROM internal.state_reads r JOIN internal.state_loads l ON l.id = r.load_id WHERE l.chain = ${chain} ORDER BY r.id`)
}

export async function confirmReads(session: Session, reads: StateRead[]): Promise<void> {
  const ids = reads.map(({ id }) => id)
  await session.kysely.deleteFrom('internal.state_reads').where('id', '=', anyOf(ids)).execute()
}

/** Sets the load back, so that this segment and all after it are read again. */
export async function readAgain(database: Database, chain: string, read: StateRead): Promise<void> {
  await writeLocked(database, chain, async (transaction) => {
    const load = await readLoad(transaction, read.loadId)
    const back = await transaction.first(sql<{ scope: string | null }>`
      WITH dropped AS (
        DELETE FROM internal.state_reads WHERE load_id = ${read.loadId} AND id >= ${read.id} RETURNING first_scope)
      SELECT min(first_scope) AS scope FROM dropped`)
    if (!load || typeof back?.scope !== 'string') return
    const { done, next } = load
    const scope = done || back.scope < next.scope ? back.scope : next.scope
    // The rows that will be read again stay until then, but must not be counted twice.
    const uncounted = sql`
      SELECT count(*) FROM internal.base_rows
      WHERE ${ofTable(chain, load)} AND ${inSelection(load.selection)} AND scope >= ${scope}
        ${done ? sql`` : sql`AND (scope, row_key) < (${next.scope}, ${next.key})`}`
    await updateLoad(transaction, load, {
      next_scope: scope,
      next_key: 0,
      unreadable: null,
      row_count: scope === '' ? 0 : sql`greatest(row_count - (${uncounted}), 0)`,
    })
  })
}
