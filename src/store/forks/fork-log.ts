// Each fork that is undone leaves a row of internal.forks. Readers of the feed find there how far back to go, and state
// loads whether the branch on which they were read has been dropped.

import { sql } from 'kysely'
import type { Query } from '../../postgres/read-pool.js'
import type { Range } from '../../runtime/ranges.js'
import type { Session, Transaction } from '../database.js'

/** The highest block that a fork left in place. */
export interface ForkPoint {
  num: number
  id: string | null
}

/** Records the ids of blocks that are about to be dropped, and returns the id of the block under them. */
export async function recordFork(
  transaction: Transaction,
  chain: string,
  { first, last }: Range,
): Promise<string | null> {
  const fork = await transaction.first(sql<{ previous: string | null }>`
    INSERT INTO internal.forks (chain, first_block, previous, block_ids)
    SELECT ${chain}, ${first}, min(b.previous) FILTER (WHERE num = ${first}), array_agg(b.block_id ORDER BY num)
    FROM generate_series(${first}::integer, ${last}::integer) num
    LEFT JOIN public.blocks b ON b.chain = ${chain} AND b.block_num BETWEEN ${first} AND ${last} AND b.block_num = num
    RETURNING previous`)
  return fork?.previous ?? null
}

/** The id of the chain's newest fork, or '0' if it has had none. */
export async function lastFork(session: Session, chain: string): Promise<string> {
  const row = await session.kysely
    .selectFrom('internal.forks')
    .select(({ fn }) => fn.max('id').as('id'))
    .where('chain', '=', chain)
    .executeTakeFirst()
  return row?.id ?? '0'
}

/** The blocks that one fork dropped. */
export interface Fork extends Range {
  id: string
  /** The id of the block that took the place of the first, if a later fork has dropped that one too. */
  newId: string | null
}

/** As `lastFork`, for a reader. A chain's forks commit in the order of their ids. */
export async function readLastFork(query: Query, chain: string): Promise<string> {
  const [row] = await query<{ id: string | null }>('SELECT max(id) AS id FROM internal.forks WHERE chain = $1', [chain])
  return row?.id ?? '0'
}

/** The chain's forks after this one, oldest first. */
export function readForksAfter(query: Query, chain: string, fork: string): Promise<Fork[]> {
  return query(
    `SELECT id, first_block AS first, first_block + cardinality(block_ids) - 1 AS last, (
       SELECT later.block_ids[f.first_block - later.first_block + 1] FROM internal.forks later
       WHERE later.chain = $1 AND later.id > f.id AND later.first_block <= f.first_block ORDER BY later.id LIMIT 1
     ) AS "newId"
     FROM internal.forks f WHERE chain = $1 AND id > $2 ORDER BY id`,
    [chain, fork],
  )
}

/** Where the branch of a dropped block began. Undefined if no fork has dropped that block. */
export async function findForkPoint(
  query: Query,
  chain: string,
  num: number,
  id: string | null,
): Promise<ForkPoint | undefined> {
  const [point] = await query<ForkPoint>(
    `SELECT first_block - 1 AS num, previous AS id FROM internal.forks
     WHERE chain = $1 AND first_block <= $2 AND block_ids[$2 - first_block + 1] = $3
     ORDER BY first_block DESC LIMIT 1`,
    [chain, num, id],
  )
  return point
}
