// All chains share the two GIN indexes on `data`. So they go only if every chain does without them.

import { sql } from 'kysely'
import { runInterruptibly } from '../../postgres/interruptible.js'
import type { Database, Session } from '../database.js'
import { declareIndex, dropDeclaredIndex } from '../partitions/declared-indexes.js'
import { runWithShortLockWait } from '../partitions/partitions.js'
import { forgetSizes } from '../partitions/sizes.js'

const SHAPE = 'USING gin (data jsonb_path_ops)'

// With no index on `data`, Postgres can change a row without touching any index, if its page has room for the new one.
const LEAVE_ROOM = sql`ALTER TABLE public.table_rows SET (fillfactor = 70)`
const FILL_PAGES = sql`ALTER TABLE public.table_rows RESET (fillfactor)`

export interface DataIndexes {
  areWanted: boolean
  /** That of actions counts from when it is declared. */
  ofActions: boolean
  ofRows: 'built' | 'half built' | 'absent'
}

/** A chain that has no block yet may not have said what it omits, so it does not speak for the indexes. */
export async function readDataIndexes(session: Session): Promise<DataIndexes> {
  const found = await session.first(sql<DataIndexes>`
    SELECT NOT coalesce(bool_and('data-index' = ANY (omit)), false) AS "areWanted",
      to_regclass('internal.actions_by_data') IS NOT NULL AS "ofActions",
      coalesce((
        SELECT CASE WHEN indisvalid THEN 'built' ELSE 'half built' END FROM pg_index
        WHERE indexrelid = to_regclass('public.table_rows_by_data')), 'absent') AS "ofRows"
    FROM internal.progress WHERE tip > 0 OR 'data-index' = ANY (omit)`)
  return found as DataIndexes
}

export const areSurplus = ({ areWanted, ofActions, ofRows }: DataIndexes): boolean =>
  !areWanted && (ofActions || ofRows !== 'absent')

export const areLacking = ({ areWanted, ofActions, ofRows }: DataIndexes): boolean =>
  areWanted && !(ofActions && ofRows === 'built')

/** This fails if a reader or a writer is long in the way. */
export async function dropDataIndexes(database: Database): Promise<void> {
  await dropDeclaredIndex(database, { table: 'actions' }, 'actions_by_data')
  await runWithShortLockWait(database, sql`DROP INDEX IF EXISTS public.table_rows_by_data; ${LEAVE_ROOM}`)
  await forgetSizes(database, undefined)
}

/** Builds that of table_rows, and declares that of actions. */
export async function restoreDataIndexes(
  database: Database,
  { ofActions, ofRows }: DataIndexes,
  signal: AbortSignal,
): Promise<void> {
  if (!ofActions) await declareIndex(database, { table: 'actions' }, 'actions_by_data', SHAPE)
  if (ofRows === 'built') return
  const create = sql`CREATE INDEX CONCURRENTLY table_rows_by_data ON public.table_rows ${sql.raw(SHAPE)}`
  for (const statement of [FILL_PAGES, sql`DROP INDEX CONCURRENTLY IF EXISTS public.table_rows_by_data`, create])
    await runInterruptibly(database, statement, signal)
}
