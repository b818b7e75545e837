// To ask Postgres for the size of every partition, and whose data it holds, would cost more as history grows. So the
// janitor measures a partition once its blocks stop changing, and keeps the figures in internal.partitions. Every
// commit takes its blocks out of `progress.measured`, and a reader measures only those partitions anew.
//
// A partition's size is exact. A contract's share of it is an estimate, from a sample of its pages.

import { type RawBuilder, sql } from 'kysely'
import { type Range, Ranges } from '../../runtime/ranges.js'
import type { Session } from '../database.js'
import { inRange } from '../history/block-rows.js'
import { FILES, type Files, NO_FILES, readFiles } from './files.js'
import { PARTITIONED, partitionName } from './partitions.js'

export type BytesByContract = Record<string, number>

export interface Size {
  bytes: number
  contracts: BytesByContract
}

export interface PartitionSize extends Range, Size {
  /** Null unless all its tables and indexes are in one, other than the database's own. */
  tablespace: string | null
}

const SAMPLED_PAGES = 400
/** The tables of rows that all chains share. */
const UNPARTITIONED = ['public.table_rows', 'internal.base_rows', 'internal.folded_deltas']

const IS_MEASURED = sql`(bytes IS NOT NULL AND measured @> internal.span(first_block, last_block))`
const partitionsOf = (chain: string): RawBuilder<unknown> =>
  sql`FROM internal.partitions JOIN internal.progress USING (chain) WHERE chain = ${chain}`

const total = (...files: Files[]): number => files.reduce((sum, { rows, indexes }) => sum + rows + indexes, 0)

export function addUp(sizes: BytesByContract[]): BytesByContract {
  // A contract may be called `constructor`.
  const sums = new Map<string, number>()
  for (const [contract, bytes] of sizes.flatMap((one) => Object.entries(one)))
    sums.set(contract, (sums.get(contract) ?? 0) + bytes)
  return Object.fromEntries(sums)
}

/** Without `measures`, it reads no history, and a partition has its last recorded size, or 0. */
export async function readPartitionSizes(
  session: Session,
  chain: string,
  { measures = true } = {},
): Promise<PartitionSize[]> {
  const partitions = await session.rows(sql<PartitionSize & { isMeasured: boolean }>`
    SELECT first_block AS first, last_block AS last, coalesce(bytes, 0)::float8 AS bytes, tablespace,
      coalesce(contract_bytes, '{}') AS contracts, ${IS_MEASURED} AS "isMeasured"
    ${partitionsOf(chain)} ORDER BY first_block`)
  const sizes: PartitionSize[] = []
  for (const { isMeasured, ...size } of partitions)
    sizes.push(isMeasured || !measures ? size : await measure(session, chain, size))
  return sizes
}

/** The partitions, oldest first, that are not known to be wholly in the tablespace. */
export function listPartitionsOutside(session: Session, chain: string, tablespace: string): Promise<Range[]> {
  return session.rows(sql<Range>`
    SELECT first_block AS first, last_block AS last ${partitionsOf(chain)}
      AND (${IS_MEASURED} AND tablespace = ${tablespace}) IS NOT TRUE
    ORDER BY first_block`)
}

/** The chain's share of the tables that hold present rows and their older versions. */
export async function readRowSizes(session: Session, chain: string): Promise<Size> {
  const shares: BytesByContract[] = []
  for (const table of UNPARTITIONED) {
    const files = await session.first(sql<Files>`SELECT ${FILES} FROM pg_class c WHERE oid = ${table}::regclass`)
    shares.push(await shareOut(session, chain, { table, within: sql`true`, files: files ?? NO_FILES }))
  }
  const contracts = addUp(shares)
  return { bytes: Object.values(contracts).reduce((sum, bytes) => sum + bytes, 0), contracts }
}

/**
 * Measures the partitions under the tip's that have changed. It adds the one that was measured longest ago, since a
 * vacuum or an edit by hand tells nobody.
 */
export async function recordPartitionSizes(session: Session, chain: string, signal: AbortSignal): Promise<void> {
  const older = sql`SELECT first_block AS first, last_block AS last ${partitionsOf(chain)} AND last_block < tip`
  const due = await session.rows(sql<Range>`
    ${older} AND NOT ${IS_MEASURED}
    UNION (${older} AND measured_at < now() - interval '1 hour' ORDER BY measured_at LIMIT 1)`)
  for (const partition of due) {
    if (signal.aborted) return
    const blocks = Ranges.of([partition])
    const record = session.kysely
      .updateTable('internal.partitions')
      .where((eb) => eb.and({ chain, first_block: partition.first }))
    // The mark comes before the figures, so that a commit in between takes it away again.
    await record.set({ bytes: null }).execute()
    await session.rows(sql`
      UPDATE internal.progress SET measured = measured + ${blocks}::int4multirange WHERE chain = ${chain}`)
    const { bytes, contracts, tablespace } = await measure(session, chain, partition)
    await record
      .set(({ fn }) => ({ bytes, contract_bytes: JSON.stringify(contracts), tablespace, measured_at: fn<Date>('now') }))
      .execute()
  }
}

/** For whoever changes the files of some blocks' partitions, other than by a commit. By default it is all of them. */
export async function forgetSizes(session: Session, chain: string | undefined, blocks?: Range): Promise<void> {
  await session.rows(sql`
    UPDATE internal.progress SET measured = measured - ${blocks ? Ranges.of([blocks]) : sql`measured`}::int4multirange
    WHERE ${chain === undefined ? sql`true` : sql`chain = ${chain}`}`)
}

async function measure(session: Session, chain: string, { first, last }: Range): Promise<PartitionSize> {
  const names = PARTITIONED.map(({ name }) => partitionName(name, chain, first))
  const files = await readFiles(session, names)
  const tables = await session.rows(sql<{ tablespaces: (string | null)[] }>`
    SELECT ARRAY(
      SELECT (SELECT spcname::text FROM pg_tablespace WHERE oid = part.reltablespace) FROM pg_class part
      WHERE oid = ANY (c.oid || ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = c.oid))) AS tablespaces
    FROM pg_class c WHERE relnamespace = 'partitions'::regnamespace AND relname = ANY (${names}::name[])`)
  const filesOf = (table: string): Files => files.get(partitionName(table, chain, first)) ?? NO_FILES
  const within = inRange(chain, { first, last })
  const ofActions = await shareOut(session, chain, {
    table: 'internal.actions',
    within,
    files: filesOf('actions'),
    moreByCount: total(filesOf('transactions'), filesOf('account_blocks')),
  })
  const ofDeltas = await shareOut(session, chain, {
    table: 'public.table_deltas',
    within,
    files: filesOf('table_deltas'),
  })
  const [tablespace = null, ...others] = new Set(tables.flatMap(({ tablespaces }) => tablespaces))
  return {
    first,
    last,
    bytes: total(...files.values()),
    contracts: addUp([ofActions, ofDeltas]),
    tablespace: others.length === 0 ? tablespace : null,
  }
}

interface Shared {
  table: string
  /** Selects the partition that `files` are of. */
  within: RawBuilder<unknown>
  files: Files
  /** The bytes of other tables that grow with its rows. */
  moreByCount?: number
}

/** Divides a table's bytes among the chain's contracts, as they are found in a sample of it. */
async function shareOut(
  session: Session,
  chain: string,
  { table, within, files, moreByCount = 0 }: Shared,
): Promise<BytesByContract> {
  const percent = sql`least(100, 100 * ${SAMPLED_PAGES} * current_setting('block_size')::float8 / ${files.rows + 1})`
  const shares = await session.rows(sql<{ contract: string; byLength: number; byCount: number }>`
    SELECT contract, "byLength", "byCount" FROM (
      SELECT chain, contract, (length / sum(length) OVER ())::float8 AS "byLength",
        (count / sum(count) OVER ())::float8 AS "byCount"
      FROM (
        SELECT chain, contract, sum(pg_column_size(t.*)) AS length, count(*)
        FROM ${sql.table(table)} t TABLESAMPLE SYSTEM (${percent}) REPEATABLE (0)
        WHERE ${within} GROUP BY chain, contract) sums
    ) sampled WHERE chain = ${chain}`)
  return Object.fromEntries(
    shares.map(({ contract, byLength, byCount }) => [
      contract,
      Math.round(byLength * files.rows + byCount * (files.indexes + moreByCount)),
    ]),
  )
}
