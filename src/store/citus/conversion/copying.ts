import { type RawBuilder, sql } from 'kysely'
import { UsageError } from '../../../runtime/errors.js'
import { type Range, Ranges } from '../../../runtime/ranges.js'
import type { Session, Transaction } from '../../database.js'
import { takeChanges } from './change-log.js'
import { LEAVES, type Leaf } from './staging.js'
import { listStatements, runEach, STAGED, WORK } from './steps.js'

/** A slice ends with the block that has this row. */
const ROWS_A_SLICE = 50_000
/** Pending blocks that lie this close are copied in one slice, with those between them. */
const WIDEST_GAP = 16

const within = ({ first, last }: Range): RawBuilder<unknown> =>
  sql`block_num BETWEEN ${sql.lit(first)} AND ${sql.lit(last)}`

/**
 * A worker that crashed during COMMIT holds that transaction's rows unseen until it is recovered, and a copy that went
 * ahead would leave them in place. So each step first counts itself in every shard, and waits there. The counts also
 * show a server that has lost a step, as a promoted standby may have.
 */
export async function awaitEarlierSteps(transaction: Transaction): Promise<void> {
  const countIn = (table: RawBuilder<unknown>): Promise<{ commits: string }[]> =>
    transaction.rows(sql`UPDATE ${table} SET commits = commits + 1 RETURNING commits`)
  const counts = [...(await countIn(sql.id(STAGED, 'shard_marks'))), ...(await countIn(sql.id(WORK, 'steps')))]
  if (new Set(counts.map(({ commits }) => commits)).size > 1)
    throw new UsageError('a server has lost commits of the conversion: use --cancel, and then begin again')
}

export interface Slice extends Range {
  leaf: Leaf
  isFull: boolean
}

/** The oldest blocks go first, since they are the least likely to change again. */
export async function nextSlice(session: Session): Promise<Slice | undefined> {
  const leaf = await session.first(sql<Leaf & { pending: string }>`
    SELECT * FROM ${LEAVES} WHERE NOT isempty(pending) ORDER BY first, name LIMIT 1`)
  if (!leaf) return undefined
  const pending = Ranges.parse(leaf.pending)
  const first = pending.first as number
  let last = first - 1
  for (
    let next: number | undefined = first;
    next !== undefined;
    next = pending.within(last + 1, last + WIDEST_GAP).first
  )
    last = (pending.runAt(next) as Range).last
  const end = await session.first(sql<{ block: number }>`
    SELECT block_num AS block FROM ${sql.id('partitions', leaf.name)} WHERE ${within({ first, last })}
    ORDER BY block_num OFFSET ${ROWS_A_SLICE} LIMIT 1`)
  return { leaf, first, last: end?.block ?? last, isFull: end !== undefined }
}

/** Gives each shard a connection, so that a worker fills its shards at once. It must come first in a transaction. */
export const useAllShardsAtOnce = (transaction: Transaction): Promise<void> =>
  runEach(transaction, [
    'SET LOCAL citus.multi_shard_modify_mode = parallel',
    'SET LOCAL citus.max_adaptive_executor_pool_size = 16',
    'SET LOCAL citus.force_max_query_parallelization = on',
  ])

/** Replaces the slice's rows in the staged leaf. */
export async function copySlice(transaction: Transaction, slice: Slice): Promise<void> {
  const { name, table } = slice.leaf
  const [old, staged] = [sql.id('partitions', name), sql.id(STAGED, name)]
  const names = await listStatements(
    transaction,
    sql`SELECT quote_ident(attname) FROM pg_attribute
      WHERE attrelid = ${`${STAGED}.${table}`}::regclass AND attnum > 0 AND attgenerated = '' ORDER BY attnum`,
  )
  const columns = sql.raw(names.join())
  const count = async (statement: RawBuilder<unknown>): Promise<number> =>
    Number((await statement.execute(transaction.kysely)).numAffectedRows)
  const deleted = await count(sql`DELETE FROM ${staged} WHERE ${within(slice)}`)
  const inserted = await count(
    sql`INSERT INTO ${staged} (${columns}) SELECT ${columns} FROM ${old} WHERE ${within(slice)} ORDER BY block_num`,
  )
  const left = sql`pending - ${Ranges.of([slice])}::int4multirange`
  await transaction.rows(sql`
    UPDATE ${LEAVES}
    SET pending = ${left}, is_filled = is_filled OR isempty(${left}), rows = rows + ${inserted - deleted}
    WHERE name = ${name}`)
}

/** Whether the shards have as many rows of these blocks as the old leaf. */
async function hasEveryRow(session: Session, { name }: Leaf, blocks: RawBuilder<unknown>): Promise<boolean> {
  const countIn = async (schema: string): Promise<string | undefined> =>
    (await session.first(sql<{ count: string }>`SELECT count(*) FROM ${sql.id(schema, name)} WHERE ${blocks}`))?.count
  return (await countIn('partitions')) === (await countIn(STAGED))
}

export const isCopied = (session: Session, slice: Slice): Promise<boolean> =>
  hasEveryRow(session, slice.leaf, within(slice))

export const listUnchecked = (session: Session): Promise<Leaf[]> =>
  session.rows(sql<Leaf>`SELECT * FROM ${LEAVES} WHERE is_filled AND NOT is_checked ORDER BY first, name`)

/**
 * Counts a leaf's rows on both sides, and gives the workers their statistics. If the counts differ, as after an edit of
 * the partition itself, all of it is pending again. The transaction must keep its snapshot.
 */
export async function checkLeaf(transaction: Transaction, leaf: Leaf): Promise<boolean> {
  await takeChanges(transaction)
  const found = await transaction.first(sql<{ pending: string; isEmpty: boolean }>`
    SELECT pending, rows = 0 AS "isEmpty" FROM ${LEAVES} WHERE name = ${leaf.name}`)
  const isWhole = await hasEveryRow(transaction, leaf, sql`NOT block_num <@ ${sql.lit(found?.pending)}::int4multirange`)
  const outcome = isWhole ? sql`is_checked = true` : sql`pending = internal.span(first, last), is_filled = false`
  await transaction.rows(sql`UPDATE ${LEAVES} SET ${outcome} WHERE name = ${leaf.name}`)
  if (isWhole && !found?.isEmpty) await transaction.rows(sql`ANALYZE ${sql.id(STAGED, leaf.name)}`)
  return isWhole
}

export async function countCopiedRows(session: Session): Promise<number> {
  const found = await session.first(sql<{ rows: number }>`SELECT coalesce(sum(rows), 0)::float8 AS rows FROM ${LEAVES}`)
  return found?.rows ?? 0
}
