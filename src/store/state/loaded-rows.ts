import { type RawBuilder, sql } from 'kysely'
import { type CopyWriter, copyStream } from '../../postgres/copy-writer.js'
import { announce } from '../changes/changes.js'
import { lockFor, Outdated, type Writer } from '../commit/commit.js'
import type { Database } from '../database.js'
import { BASE_ROWS } from '../history/row-formats.js'
import { write, writeLocked } from '../progress/progress.js'
import { idsOfDeltas } from '../shards/deltas.js'
import {
  deleteLoad,
  finishLoad,
  inSegment,
  inSelection,
  type LoadPosition,
  ofTable,
  readLoad,
  type StateLoad,
  updateLoad,
} from './state-loads.js'
import { type NodeBranch, recordRead } from './state-reads.js'
import { listedRows, ROW_ID, type RowId, settleRows } from './table-rows.js'

/** All the rows of a table from one place up to the next, as the node had them. */
export interface LoadedRows extends NodeBranch {
  from: LoadPosition
  /** Undefined: the end of the table. */
  next: LoadPosition | undefined
  rows: CopyWriter
  count: number
}

const ROWS_A_STEP = 2000

/** Replaces a segment of the table's base rows, and moves the load on. Returns how many rows it has by now. */
export function commitLoadedRows(writer: Writer, load: StateLoad, loaded: LoadedRows): Promise<number> {
  const { chain } = writer
  const { from, next, heads } = loaded
  return write(writer.database, async (transaction) => {
    await lockFor(transaction, writer)
    const now = await readLoad(transaction, load.id)
    if (now?.next.scope !== from.scope || now.next.key !== from.key) throw new Outdated('the load was set back')
    const segment = sql<boolean>`
      ${ofTable(chain, load)} AND ${inSelection(load.selection)} AND ${inSegment(from, next)}`
    await transaction.kysely.deleteFrom('internal.base_rows').where(segment).execute()
    await transaction.copy({ target: `${BASE_ROWS.table} (${BASE_ROWS.columns})`, chunks: copyStream(loaded.rows) })
    const isFirst = from.scope === '' && from.key === '0'
    const total = (isFirst ? 0 : Number(now.rowCount)) + loaded.count
    await updateLoad(transaction, load, {
      next_scope: next?.scope ?? null,
      next_key: next?.key ?? 0,
      row_count: total,
      whole_from: sql`greatest(whole_from, ${Math.max(...heads.map(({ num }) => num))})`,
    })
    await recordRead(transaction, load, from.scope, loaded)
    const ids = sql<RowId>`
      SELECT ${ROW_ID} FROM internal.base_rows WHERE ${segment}
      UNION ALL SELECT ${ROW_ID} FROM public.table_rows WHERE ${segment}`
    await announce(transaction, { chain, rows: await settleRows(transaction, chain, ids) })
    return total
  })
}

/** Ends a load whose table the node will not read. That too is asked again if the node's branch is dropped. */
export async function commitUnreadable(
  database: Database,
  chain: string,
  load: StateLoad,
  { reason, ...branch }: NodeBranch & { reason: string },
): Promise<void> {
  await writeLocked(database, chain, async (transaction) => {
    if (!(await readLoad(transaction, load.id))) throw new Outdated('the load was replaced')
    const later = await transaction.kysely
      .selectFrom('internal.abi_versions')
      .select('block_num')
      .where((eb) => eb.and({ chain, contract: load.contract }))
      .where('global_sequence', '>=', '0')
      .where((eb) => eb(eb.val(load.table), '=', eb.fn.any('tables')))
      .where('block_num', '>', Math.min(...branch.heads.map(({ num }) => num)))
      .limit(1)
      .executeTakeFirst()
    if (later)
      throw new Error(`the RPC node did not have the ABI that ${load.contract} set in block ${later.block_num}`)
    await finishLoad(transaction, load, reason)
    await recordRead(transaction, load, '', branch)
  })
}

/** Lets the deltas from `first` on replace the loaded rows, with their true blocks and ABIs, a step at a time. */
export async function preferDeltasFrom(
  database: Database,
  chain: string,
  load: StateLoad,
  first: number,
  signal: AbortSignal,
): Promise<void> {
  for (let end = load.deltasFrom; end > first && !signal.aborted; ) {
    const newest = (relation: string): RawBuilder<unknown> => sql`(
      SELECT block_num FROM ${sql.table(relation)}
      WHERE ${ofTable(chain, load)} AND block_num >= ${first} AND block_num < ${end}
      ORDER BY block_num DESC LIMIT ${ROWS_A_STEP + 1})`
    const step = await database.first(sql<{ block_num: number }>`
      ${newest('public.table_deltas')} UNION ALL ${newest('internal.folded_deltas')}
      ORDER BY block_num DESC OFFSET ${ROWS_A_STEP} LIMIT 1`)
    const start = step?.block_num ?? first
    await writeLocked(database, chain, async (transaction) => {
      const moved = await transaction.kysely
        .updateTable('internal.state_loads')
        .set({ deltas_from: start })
        .where((eb) => eb.and({ id: load.id, deltas_from: end }))
        .returning('id')
        .executeTakeFirst()
      if (!moved) throw new Outdated('the load has changed')
      const inStep = sql`${ofTable(chain, load)} AND block_num >= ${start} AND block_num < ${end}`
      const ids = sql<RowId>`${idsOfDeltas(transaction, inStep)}
        UNION ALL SELECT ${ROW_ID} FROM internal.folded_deltas WHERE ${inStep}`
      const rows = await settleRows(transaction, chain, ids)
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
