// Triggers on the old tables note which blocks each statement changes. A note commits with its change, so a copy that
// begins after the note has been taken sees that change.

import { sql } from 'kysely'
import type { Session, Transaction } from '../../database.js'
import type { PARTITIONED } from '../../partitions/partitions.js'
import { LEAVES } from './staging.js'
import { runEach, runListed, WORK } from './steps.js'

type Table = (typeof PARTITIONED)[number]

/** Changes that are further apart get notes of their own, so that the blocks between are not copied again. */
const BLOCKS_A_NOTE = 64

/** An update may move a row to another block, so it is noted where the row was and where it is. */
const TRIGGERS = {
  note_inserted: 'INSERT ON % REFERENCING NEW TABLE AS changed',
  note_deleted: 'DELETE ON % REFERENCING OLD TABLE AS changed',
  note_updated_from: 'UPDATE ON % REFERENCING OLD TABLE AS changed',
  note_updated_to: 'UPDATE ON % REFERENCING NEW TABLE AS changed',
  note_truncated: 'TRUNCATE ON %',
}

export function createChangeLog(transaction: Transaction): Promise<void> {
  return runEach(transaction, [
    `CREATE TABLE ${WORK}.changes (
      "table" text NOT NULL, chain text NOT NULL, blocks int4multirange NOT NULL, rows bigint NOT NULL)`,
    `CREATE FUNCTION ${WORK}.note_change() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    BEGIN
      IF TG_OP = 'TRUNCATE' THEN
        INSERT INTO ${WORK}.changes SELECT TG_TABLE_NAME, chain, '{(,)}', 0 FROM internal.progress;
      ELSE
        INSERT INTO ${WORK}.changes
        SELECT TG_TABLE_NAME, chain, internal.span(min(block_num), max(block_num)), count(*) FROM changed
        GROUP BY chain, block_num / ${BLOCKS_A_NOTE};
      END IF;
      RETURN NULL;
    END $$`,
  ])
}

const triggersOn = ({ schema, name }: Table) => sql`
  FROM pg_trigger WHERE tgrelid = ${`${schema}.${name}`}::regclass AND tgfoid = to_regproc(${`${WORK}.note_change`})`

/** It waits for the table's writers. */
export async function watch(transaction: Transaction, table: Table): Promise<void> {
  if (await transaction.first(sql`SELECT ${triggersOn(table)}`)) return
  const target = `${table.schema}.${table.name}`
  await runEach(
    transaction,
    Object.entries(TRIGGERS).flatMap(([name, event]) => [
      `CREATE TRIGGER ${name} AFTER ${event.replace('%', target)} EXECUTE FUNCTION ${WORK}.note_change()`,
      `ALTER TABLE ONLY ${target} ENABLE ALWAYS TRIGGER ${name}`,
    ]),
  )
}

export const unwatch = (transaction: Transaction, table: Table): Promise<void> =>
  runListed(transaction, sql`SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) ${triggersOn(table)}`)

/**
 * Makes the noted blocks pending, and returns how many rows were changed. A leaf that is not staged yet needs no note,
 * since all of it will be pending.
 */
export async function takeChanges(session: Session): Promise<number> {
  const taken = await session.first(sql<{ rows: number }>`
    WITH taken AS (DELETE FROM ${sql.id(WORK, 'changes')} RETURNING *), noted AS (
      UPDATE ${LEAVES} leaf SET pending = pending + blocks * internal.span(first, last)
      FROM (SELECT "table", chain, range_agg(blocks) AS blocks FROM taken GROUP BY 1, 2) changed
      WHERE (leaf."table", leaf.chain) = (changed."table", changed.chain) AND blocks && internal.span(first, last))
    SELECT coalesce(sum(rows), 0)::float8 AS rows FROM taken`)
  return taken?.rows ?? 0
}
