// What distributed history needs beside its tables. All of it can be done again.

import { sql } from 'kysely'
import { UsageError } from '../../../runtime/errors.js'
import type { Session, Transaction } from '../../database.js'
import { oidsOf, runEach, TABLES } from './steps.js'

/** What runs on the workers. Citus gives a distributed function to every worker that is added later. */
const SHARD_FUNCTIONS = `^(on_shard|shard_of|rows_on_shard|is_distributed|facts_of|refuse|refuse_omitted|\
omitted_receipt|unknown_recv_sequence|span|name_bits|as_.*)$`

/** Of so many numbers for each shard, some fall into every one. */
const TRIES_A_SHARD = 1000

/** Citus has done this by itself for those that were made after the extension. */
export async function distributeFunctions(session: Session): Promise<void> {
  await session.rows(sql`
    SELECT create_distributed_function(oid) FROM (
      SELECT oid FROM pg_proc WHERE pronamespace = 'internal'::regnamespace AND proname ~ ${SHARD_FUNCTIONS}
        AND oid NOT IN (SELECT objid FROM pg_dist_object WHERE classid = 'pg_proc'::regclass) ORDER BY oid) lacking`)
}

/**
 * Citus plans a statement before any trigger could refuse it, and fails in its own words. A rule comes earlier, and
 * the planner itself calls an immutable function.
 */
export async function refuseEditsOfActions(session: Session): Promise<void> {
  if (await session.first(sql`SELECT FROM pg_rewrite WHERE ev_class = 'public.actions'::regclass AND ev_type = '4'`))
    return
  await runEach(session, [
    `CREATE OR REPLACE FUNCTION internal.refuse_edit() RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$
    BEGIN
      RAISE feature_not_supported USING MESSAGE = 'actions cannot be edited by hand in a distributed database',
        HINT = 'To store blocks again, run \`shipgraph index --rewrite\`.';
    END $$`,
    ...['INSERT', 'UPDATE', 'DELETE'].map(
      (edit) => `CREATE RULE refuse_${edit} AS ON ${edit} TO public.actions DO INSTEAD SELECT internal.refuse_edit()`,
    ),
  ])
}

/** A process of release 0.1 may still be running. It would commit in one step, and leave no marks. */
export function refuseOlderWriters(session: Session): Promise<void> {
  return runEach(session, [
    `CREATE FUNCTION internal.refuse_older_writer() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
      RAISE feature_not_supported USING MESSAGE = 'the database is distributed now: upgrade this process of shipgraph';
    END $$`,
    `CREATE TRIGGER refuse_older_writer BEFORE UPDATE ON internal.progress
    WHEN (current_setting('shipgraph.writer', true) = 'on'
      AND current_setting('shipgraph.lists_deletes', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION internal.refuse_older_writer()`,
  ])
}

export async function countShards(session: Session, schema: string): Promise<number> {
  const found = await session.first(sql<{ count: number }>`
    SELECT count(*)::integer FROM pg_dist_shard WHERE logicalrelid = ${`${schema}.shards`}::regclass`)
  return found?.count ?? 0
}

/** For each shard of the table `shards` in that schema, the lowest number that belongs to it. */
async function findAnchors(session: Session, schema: string): Promise<number[]> {
  const count = await countShards(session, schema)
  const anchors = await session.rows(sql<{ key: number }>`
    SELECT min(key) AS key FROM generate_series(1, ${count * TRIES_A_SHARD}::integer) key
    GROUP BY get_shard_id_for_distribution_column(${`${schema}.shards`}::regclass, key) ORDER BY 1`)
  if (count < 2) throw new UsageError('history needs at least 2 shards: split its shard, and run this again')
  if (anchors.length < count) throw new UsageError('a shard is too narrow to use: give history shards of even size')
  return anchors.map(({ key }) => key)
}

export async function seedAnchors(transaction: Transaction, schema: string): Promise<void> {
  const anchors = await findAnchors(transaction, schema)
  await transaction.rows(sql`TRUNCATE ${sql.id(schema, 'shards')}`)
  await transaction.rows(sql`
    INSERT INTO ${sql.id(schema, 'shards')} VALUES ${sql.join(anchors.map((key) => sql`(${sql.lit(key)})`))}`)
}

/** False once the operator has split shards, or changed their number. */
export async function hasAnchors(session: Session): Promise<boolean> {
  const groups = await session.first(sql<{ count: number }>`
    SELECT count(DISTINCT colocationid)::integer FROM pg_dist_partition WHERE logicalrelid = ANY (${oidsOf(TABLES)})
    HAVING count(*) = ${TABLES.length}`)
  if (groups?.count !== 1) {
    throw new UsageError(
      `the tables of history are no longer co-located: use alter_distributed_table to give the same shards to ` +
        TABLES.map(({ schema, name }) => `${schema}.${name}`).join(', '),
    )
  }
  const anchors = await findAnchors(session, 'internal')
  const stored = await session.rows(sql<{ key: number }>`SELECT block_num AS key FROM internal.shards ORDER BY 1`)
  const isCounted = await session.first(sql`SELECT FROM internal.sharded WHERE shard_count = ${anchors.length}`)
  return isCounted !== undefined && stored.map(({ key }) => key).join() === anchors.join()
}

/** Until the transaction ends, no process reads or writes history, or makes a partition. */
export async function lockOutProcesses(transaction: Transaction, isSharded: boolean): Promise<void> {
  await runEach(transaction, [
    `LOCK internal.${isSharded ? 'sharded' : 'unsharded'}`,
    // The later steps of a commit hold only this.
    'SELECT FROM internal.progress ORDER BY chain FOR NO KEY UPDATE',
    `SELECT pg_advisory_xact_lock(hashtext('shipgraph partitions'))`,
  ])
}

/** Counts a commit for every chain, and leaves its mark in each shard. The processes must be locked out. */
export async function seedMarks(transaction: Transaction): Promise<void> {
  await runEach(transaction, [
    `INSERT INTO internal.history_marks AS mark SELECT chain, 1, 1, 0 FROM internal.progress
     ON CONFLICT (chain) DO UPDATE SET commits = mark.commits + 1, revision = mark.revision + 1`,
    'TRUNCATE internal.shard_marks',
    `INSERT INTO internal.shard_marks SELECT block_num, mark.* FROM internal.shards, internal.history_marks mark`,
    `UPDATE internal.sharded SET shard_count = ${await countShards(transaction, 'internal')}`,
  ])
}
