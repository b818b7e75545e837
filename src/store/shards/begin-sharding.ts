import { sql } from 'kysely'
import type { Transaction } from '../database.js'

/**
 * From this commit on, every process writes history in steps and reads it through internal.on_shards. It waits
 * for the transactions that do neither.
 */
export async function beginSharding(transaction: Transaction): Promise<void> {
  await transaction.rows(sql`ALTER TABLE internal.unsharded RENAME TO sharded`)
  await hidePastStates(transaction)
  // To name table_rows keeps the function to the roles that may read that.
  await transaction.rows(sql`
    CREATE OR REPLACE FUNCTION public.table_rows_at(chain text, contract text, "table" text, block bigint)
    RETURNS SETOF public.table_rows LANGUAGE sql STABLE
    BEGIN ATOMIC
      SELECT * FROM internal_private.sharded_rows_at(table_rows_at.chain, table_rows_at.contract, table_rows_at."table",
        block, row_security_active('public.table_rows'::regclass))
      UNION ALL (SELECT * FROM public.table_rows LIMIT 0);
    END`)
}

/**
 * What table_rows_at rests on is open to all, and safe because no reader can name it (see migration 0019). But readers
 * of sharded history get the use of `internal`. So its function moves to a schema that only the owner may use.
 */
async function hidePastStates(transaction: Transaction): Promise<void> {
  await transaction.rows(sql`REVOKE SELECT ON internal.row_versions FROM PUBLIC`)
  await transaction.rows(sql`CREATE SCHEMA internal_private`)
  await transaction.rows(sql`ALTER FUNCTION internal.sharded_rows_at SET SCHEMA internal_private`)
}
