import { type RawBuilder, sql } from 'kysely'
import { EXCLUDED_VALUES, ROW_ID, ROW_VALUES } from './table-rows.js'

/** A statement that makes base rows of some deltas. `source` is its FROM and WHERE, and must give each row once. */
export const upsertBaseRows = (source: RawBuilder<unknown>): RawBuilder<unknown> => sql`
  INSERT INTO internal.base_rows (chain, ${ROW_ID}, ${ROW_VALUES})
  SELECT chain, ${ROW_ID}, ${ROW_VALUES} ${source}
  ON CONFLICT (${ROW_ID}, chain) DO UPDATE SET (${ROW_VALUES}) = (${EXCLUDED_VALUES})`
