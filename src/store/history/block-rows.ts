import { type RawBuilder, sql } from 'kysely'
import { type CopyWriter, copyStream } from '../../postgres/copy-writer.js'
import type { Range } from '../../runtime/ranges.js'
import type { Batch } from '../commit/batch.js'
import type { Session, Transaction } from '../database.js'
import { ROW_ID, type RowId } from '../state/table-rows.js'
import { ACCOUNT_BLOCKS, ACTIONS, BLOCKS, type CopyTarget, TABLE_DELTAS, TRANSACTIONS } from './row-formats.js'

export interface StoredBlock {
  num: number
  id: string
  previous: string | null
}

export const inRange = (chain: string, { first, last }: Range): RawBuilder<boolean> =>
  sql`chain = ${chain} AND block_num BETWEEN ${first} AND ${last}`

/**
 * For a statement within a range of blocks. Without IS TRUE, a partition that has no statistics yet may be read by an
 * index of contracts, through all its blocks.
 */
export const ofContracts = (contracts: string[] | undefined): RawBuilder<boolean> =>
  contracts ? sql`(contract = ANY (${contracts})) IS TRUE` : sql`true`

export function storedBlocks(session: Session, chain: string, range: Range): Promise<StoredBlock[]> {
  return session.kysely
    .selectFrom('public.blocks')
    .select(['block_num as num', 'block_id as id', 'previous'])
    .where(inRange(chain, range))
    .orderBy('block_num')
    .execute()
}

/** Whether anything at all is stored in the range. */
export async function holdsRows(session: Session, chain: string, range: Range): Promise<boolean> {
  const tests = [BLOCKS, TRANSACTIONS, ACTIONS, ACCOUNT_BLOCKS, TABLE_DELTAS].map(
    ({ table }) =>
      sql`(SELECT true FROM ${sql.table(table)} WHERE ${inRange(chain, range)} ORDER BY block_num LIMIT 1)`,
  )
  return (await session.first(sql`SELECT WHERE ${sql.join(tests, sql` OR `)}`)) !== undefined
}

/**
 * Writes the batch's rows. With `merge`, each replaces its stored twin and other rows stay; without, the range must be
 * empty.
 */
export async function insertBatch(
  transaction: Transaction,
  chain: string,
  batch: Batch,
  merge: boolean,
): Promise<void> {
  const parts: [CopyTarget, CopyWriter, Iterable<Buffer>?][] = [
    [BLOCKS, batch.blocks],
    [TRANSACTIONS, batch.transactions],
    [ACTIONS, batch.actions],
    [TABLE_DELTAS, batch.deltas, batch.moreDeltas],
  ]
  if (!merge) parts.push([ACCOUNT_BLOCKS, batch.accounts])
  const copies = parts
    .filter(([, rows, more]) => rows.length > 0 || more)
    .map(([into, rows, more]) => ({ into, target: `${into.table} (${into.columns})`, chunks: copyStream(rows, more) }))
  if (!merge) return transaction.copy(...copies)
  for (const { into, chunks } of copies) await mergeRows(transaction, into, chunks, inRange(chain, batch))
  await reindexAccounts(transaction, chain, batch)
}

async function mergeRows(
  transaction: Transaction,
  { table, columns, key }: CopyTarget,
  chunks: Iterable<Buffer>,
  within: RawBuilder<unknown>,
): Promise<void> {
  const name = `incoming_${table.replace('.', '_')}`
  const [stored, incoming] = [sql.table(table), sql.id('pg_temp', name)]
  await transaction.rows(sql`CREATE TEMPORARY TABLE ${sql.id(name)} (LIKE ${stored}) ON COMMIT DROP`)
  await transaction.copy({ target: `pg_temp.${name} (${columns})`, chunks })
  await transaction.rows(
    sql`DELETE FROM ${stored} WHERE ${within} AND (${sql.raw(key)}) IN (SELECT ${sql.raw(key)} FROM ${incoming})`,
  )
  await transaction.rows(sql`INSERT INTO ${stored} SELECT * FROM ${incoming}`)
}

/** Deletes the actions and deltas of a range, of some contracts or of all, and returns the rows that lost a delta. */
export async function deleteContractData(
  transaction: Transaction,
  chain: string,
  range: Range,
  contracts?: string[],
): Promise<RowId[]> {
  const which = sql<boolean>`${inRange(chain, range)} AND ${ofContracts(contracts)}`
  await transaction.kysely.deleteFrom('internal.actions').where(which).execute()
  return transaction.rows(sql<RowId>`
    WITH deleted AS (DELETE FROM public.table_deltas WHERE ${which} RETURNING ${ROW_ID}),
    folded AS (DELETE FROM internal.folded_deltas WHERE ${which} RETURNING ${ROW_ID})
    TABLE deleted UNION TABLE folded`)
}

/** Deletes all that is stored for a range, and returns the rows that lost a delta. */
export async function deleteBlocks(transaction: Transaction, chain: string, range: Range): Promise<RowId[]> {
  for (const table of ['public.blocks', 'public.transactions', 'internal.account_blocks'] as const) {
    await transaction.kysely.deleteFrom(table).where(inRange(chain, range)).execute()
  }
  return deleteContractData(transaction, chain, range)
}

export async function deleteEmptyTransactions(transaction: Transaction, chain: string, range: Range): Promise<void> {
  await transaction.rows(sql`
    DELETE FROM public.transactions t WHERE ${inRange(chain, range)} AND NOT EXISTS (
      SELECT FROM public.actions a
      WHERE ${inRange(chain, range)} AND a.transaction_id = t.transaction_id AND a.block_num = t.block_num)`)
}

export async function reindexAccounts(transaction: Transaction, chain: string, { first, last }: Range): Promise<void> {
  await transaction.rows(sql`SELECT internal.index_accounts(${chain}, ${first}, ${last})`)
}

export async function markIrreversible(
  transaction: Transaction,
  chain: string,
  range: Range,
  irreversible = true,
): Promise<void> {
  if (range.first > range.last) return
  await transaction.kysely
    .updateTable('public.blocks')
    .set({ irreversible })
    .where(inRange(chain, range))
    .where('irreversible', '=', !irreversible)
    .execute()
}
