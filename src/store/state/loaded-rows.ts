import { sql } from 'kysely'
import type { Position } from '../../antelope/ship/protocol.js'
import { type CopyWriter, copyStream } from '../../postgres/copy-writer.js'
import { announce } from '../changes/changes.js'
import { lockFor, Outdated, type Writer } from '../commit/commit.js'
import type { Database, Session } from '../database.js'
import { BASE_ROWS } from '../history/row-formats.js'
import { write, writeLocked } from '../progress/progress.js'
import { deleteLoad, finishLoad, inSelection, ofTable, type Place, readLoad, type StateLoad } from './state-loads.js'
import { listedRows, ROW_ID, type RowId, settleRows } from './table-rows.js'

/** On which branch the node was while it answered. */
export interface Provenance {
  /** Its head before and after each request. */
  heads: Position[]
  /** The newest fork that was known before the first request. */
  lastFork: string
}

/** All the rows of a table from one place up to the next, as the node had them. */
export interface LoadedRows extends Provenance {
  from: Place
  /** Undefined: the end of the table. */
  next: Place | undefined
  rows: CopyWriter
  count: number
}

/** A stretch of a load, with the heads on which it rests, for as long as those may be forked away. */
export interface StateRead {
  id: string
  loadId: string
  contract: string
  heads: Position[]
  /** A fork has since replaced a block at or under one of the heads. */
  forked: boolean
}

const ROWS_A_STEP = 2000

export async function lastFork(session: Session, chain: string): Promise<string> {
  const row = await session.first(
    sql<{ id: string | null }>`SELECT max(id) AS id FROM internal.forks WHERE chain = ${chain}`,
  )
  return row?.id ?? '0'
}

/** Replaces a stretch of the table's base rows, and moves the load on. Returns how many rows it has by now. */
export function commitLoadedRows(writer: Writer, load: StateLoad, loaded: LoadedRows): Promise<number> {
  const { chain } = writer
  const { from, next, heads } = loaded
  return write(writer.database, async (transaction) => {
    await lockFor(transaction, writer)
    const now = await readLoad(transaction, load.id)
    if (now?.next.scope !== from.scope || now.next.key !== from.key) throw new Outdated('the load was set back')
    const stretch = sql`${ofTable(chain, load)} AND ${inSelection(load.selection)} AND (scope, row_key) >= (${from.scope}, ${from.key})
      ${next ? sql`AND (scope, row_key) < (${next.scope}, ${next.key})` : sql``}`
    await transaction.rows(sql`DELETE FROM internal.base_rows WHERE ${stretch}`)
    await transaction.copy(`${BASE_ROWS.table} (${BASE_ROWS.columns})`, copyStream(loaded.rows))
    const isFirst = from.scope === '' && from.key === '0'
    const total = (isFirst ? 0 : Number(now.rowCount)) + loaded.count
    await transaction.rows(sql`
      UPDATE internal.state_loads
      SET next_scope = ${next?.scope ?? null}, next_key = ${next?.key ?? 0}, row_count = ${total},
        whole_from = greatest(whole_from, ${Math.max(...heads.map(({ num }) => num))})
      WHERE id = ${load.id}`)
    await recordRead(transaction, load, from.scope, loaded)
    const ids = sql<RowId>`
      SELECT ${ROW_ID} FROM internal.base_rows WHERE ${stretch} UNION ALL SELECT ${ROW_ID} FROM public.table_rows WHERE ${stretch}`
    await announce(transaction, { chain, rows: await settleRows(transaction, chain, ids) })
    return total
  })
}

/** Ends a load whose table the node will not read. That too is asked again if the node's branch is dropped. */
export async function commitUnreadable(
  database: Database,
  chain: string,
  load: StateLoad,
  { reason, ...provenance }: Provenance & { reason: string },
): Promise<void> {
  await writeLocked(database, chain, async (transaction) => {
    if (!(await readLoad(transaction, load.id))) throw new Outdated('the load was replaced')
    const later = await transaction.first(sql<{ block_num: number }>`
      SELECT block_num FROM internal.abi_versions
      WHERE chain = ${chain} AND contract = ${load.contract} AND global_sequence >= 0 AND ${load.table} = ANY (tables)
        AND block_num > ${Math.min(...provenance.heads.map(({ num }) => num))} LIMIT 1`)
    if (later)
      throw new Error(`the RPC node did not have the ABI that ${load.contract} set in block ${later.block_num}`)
    await finishLoad(transaction, load, reason)
    await recordRead(transaction, load, '', provenance)
  })
}

async function recordRead(session: Session, load: StateLoad, firstScope: string, read: Provenance): Promise<void> {
  const heads = [...new Map(read.heads.map((head) => [head.id, head])).values()]
  await session.rows(sql`
    INSERT INTO internal.state_reads (load_id, first_scope, head_nums, head_ids, last_fork)
    VALUES (${load.id}, ${firstScope}, ${heads.map(({ num }) => num)}, ${heads.map(({ id }) => id)}, ${read.lastFork})`)
}

export function listReads(session: Session, chain: string): Promise<StateRead[]> {
  return session.rows(sql<StateRead>`
    SELECT r.id, r.load_id AS "loadId", l.contract,
      (SELECT json_agg(head) FROM unnest(r.head_nums, r.head_ids) head (num, id)) AS heads,
      EXISTS (SELECT FROM internal.forks f WHERE f.chain = l.chain AND f.id > r.last_fork AND f.first_block <= ANY (r.head_nums)) AS forked
    FROM internal.state_reads r JOIN internal.state_loads l ON l.id = r.load_id WHERE l.chain = ${chain} ORDER BY r.id`)
}

export async function confirmReads(session: Session, reads: StateRead[]): Promise<void> {
  await session.rows(sql`DELETE FROM internal.state_reads WHERE id = ANY (${reads.map(({ id }) => id)}::bigint[])`)
}

/** Sets the load back, so that this stretch and all after it are read again. */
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
    await transaction.rows(sql`
      UPDATE internal.state_loads SET next_scope = ${scope}, next_key = 0, unreadable = NULL,
        row_count = ${scope === '' ? sql`0` : sql`greatest(row_count - (${uncounted}), 0)`}
      WHERE id = ${load.id}`)
  })
}

/** Lets the deltas from `first` on replace the loaded rows, with their true blocks and ABIs, a step at a time. */
export async function believeDeltasFrom(
  database: Database,
  chain: string,
  load: StateLoad,
  first: number,
  signal: AbortSignal,
): Promise<void> {
  for (let end = load.deltasFrom; end > first && !signal.aborted; ) {
    const earlier = sql`FROM public.table_deltas WHERE ${ofTable(chain, load)} AND block_num < ${end}`
    const step = await database.first(sql<{ block_num: number }>`
      SELECT block_num ${earlier} AND block_num >= ${first} ORDER BY block_num DESC OFFSET ${ROWS_A_STEP} LIMIT 1`)
    const start = step?.block_num ?? first
    await writeLocked(database, chain, async (transaction) => {
      const moved = await transaction.first(sql`
        UPDATE internal.state_loads SET deltas_from = ${start} WHERE id = ${load.id} AND deltas_from = ${end} RETURNING id`)
      if (!moved) throw new Outdated('the load has changed')
      const rows = await settleRows(transaction, chain, sql`SELECT ${ROW_ID} ${earlier} AND block_num >= ${start}`)
      await announce(transaction, { chain, rows })
    })
    end = start
  }
}

/** Removes a load that the table's whole history has made needless, with its base rows. */
export async function retireLoad(
  database: Database,
  chain: string,
  load: StateLoad,
  signal: AbortSignal,
): Promise<void> {
  for (let more = true; more && !signal.aborted; ) {
    more = await writeLocked(database, chain, async (transaction, { retained_floor }) => {
      // Once blocks are pruned, base rows are all that is left of them.
      if (retained_floor > 1 || !(await readLoad(transaction, load.id))) throw new Outdated('the load is still needed')
      const ids = await transaction.rows(sql<RowId>`
        DELETE FROM internal.base_rows WHERE ctid = ANY (ARRAY(
          SELECT ctid FROM internal.base_rows WHERE ${ofTable(chain, load)} LIMIT ${ROWS_A_STEP})) RETURNING ${ROW_ID}`)
      if (ids.length === 0) await deleteLoad(transaction, load)
      else await announce(transaction, { chain, rows: await settleRows(transaction, chain, listedRows(ids)) })
      return ids.length > 0
    })
  }
}
