import { sql } from 'kysely'
import { announce, CHAIN_DATA, INDEX_BUILT, WAKE_JANITOR } from '../../changes/changes.js'
import type { Transaction } from '../../database.js'
import { forgetSizes } from '../../partitions/sizes.js'
import { beginSharding } from '../../shards/begin-sharding.js'
import { takeChanges } from './change-log.js'
import { awaitEarlierSteps, copySlice, isCopied, nextSlice } from './copying.js'
import { copyGrants } from './grants.js'
import { listObstacles, refuse } from './obstacles.js'
import { admitReaders } from './readers.js'
import { lockOutProcesses, refuseEditsOfActions, refuseOlderWriters, seedAnchors, seedMarks } from './shard-setup.js'
import { listIndexChanges, listLeafChanges } from './staging.js'
import { listStatements, oidsOf, RETIRED, runEach, runListed, STAGED, TABLES, TREE, WORK } from './steps.js'

const dependingIn = (catalogue: string) => sql`
  SELECT objid FROM pg_depend
  WHERE classid = ${catalogue}::regclass AND refclassid = 'pg_class'::regclass AND refobjid = ANY (${oidsOf(TABLES)})`
const VIEWS = sql`FROM pg_class
  WHERE relkind = 'v' AND oid IN (SELECT ev_class FROM pg_rewrite WHERE oid IN (${dependingIn('pg_rewrite')}))`

/** Views and functions that name history by oid. One that is replaced keeps its grants, and all that depends on it. */
const REDEFINITIONS = sql`
  (SELECT format('CREATE OR REPLACE VIEW %s %s AS %s', oid::regclass,
    'WITH (' || array_to_string(reloptions, ', ') || ')', pg_get_viewdef(oid)) ${VIEWS} ORDER BY oid)
  UNION ALL (SELECT pg_get_functiondef(oid) FROM pg_proc WHERE oid IN (${dependingIn('pg_proc')}) ORDER BY oid)`

/**
 * Copies the rest, and puts the staged tables in the place of the old ones. It renames no partition. It does not swap,
 * and returns false, if it finds more than `mostRows` changed, or an index that has to be built first.
 */
export async function swap(transaction: Transaction, mostRows: number): Promise<boolean> {
  await awaitEarlierSteps(transaction)
  const isSharded = (await transaction.first(sql`SELECT WHERE internal.is_sharded()`)) !== undefined
  await lockOutProcesses(transaction, isSharded)
  await lockOutOthers(transaction)
  refuse(await listObstacles(transaction))
  if ((await takeChanges(transaction)) > mostRows || (await listIndexChanges(transaction)).length > 0) return false
  for (const change of await listLeafChanges(transaction)) await change(transaction)
  for (let slice = await nextSlice(transaction); slice; slice = await nextSlice(transaction)) {
    await copySlice(transaction, slice)
    if (!(await isCopied(transaction, slice))) throw new Error(`the copy of ${slice.leaf.name} lacks rows`)
  }

  if (!isSharded) await beginSharding(transaction)
  const redefinitions = await listStatements(transaction, REDEFINITIONS)
  await exchangeTables(transaction)
  await runEach(transaction, redefinitions)
  await refuseEditsOfActions(transaction)
  await admitReaders(transaction)
  await seedAnchors(transaction, 'internal')
  await seedMarks(transaction)
  await transaction.kysely
    .updateTable('internal.partitions')
    .set({ sealed_at: null, sealed_index_bytes: null, packed_indexes: [], bytes: null, tablespace: null })
    .execute()
  await forgetSizes(transaction, undefined)
  await refuseOlderWriters(transaction)
  await announce(transaction, { relations: [...CHAIN_DATA, INDEX_BUILT, WAKE_JANITOR] })
  return true
}

/** In the order of a reader. LOCK on a view would go on to every partition, so a view is altered to no effect. */
async function lockOutOthers(transaction: Transaction): Promise<void> {
  await runListed(
    transaction,
    sql`(SELECT format('ALTER VIEW %s OWNER TO %s', oid::regclass, relowner::regrole) ${VIEWS} ORDER BY oid DESC)
      UNION ALL
      SELECT 'LOCK ' || string_agg('ONLY ' || id::regclass, ', ' ORDER BY depth, id) FROM ${TREE} WHERE depth < 2`,
  )
}

async function exchangeTables(transaction: Transaction): Promise<void> {
  for (const { schema, name } of TABLES) {
    const [old, staged] = [`${schema}.${name}`, `${STAGED}.${name}`]
    await copyGrants(transaction, 'TABLE', old, staged)
    await copyRemarks(transaction, old, staged)
    await runEach(transaction, [`ALTER TABLE ${old} SET SCHEMA ${WORK}`, `ALTER TABLE ${staged} SET SCHEMA ${schema}`])
  }
  await copyGrants(transaction, 'SCHEMA', 'partitions', STAGED)
  await runEach(transaction, [
    `ALTER SCHEMA partitions RENAME TO ${RETIRED}`,
    `ALTER SCHEMA ${STAGED} RENAME TO partitions`,
  ])
}

/** The comments on a table and its indexes, which LIKE has left out. */
const copyRemarks = (transaction: Transaction, old: string, staged: string): Promise<void> =>
  runListed(
    transaction,
    sql`SELECT format('COMMENT ON %s %s IS %L', kind, target::regclass, remark) FROM (
        SELECT 'TABLE', ${old}::regclass::oid, ${staged}::regclass
        UNION ALL SELECT 'INDEX', oid, to_regclass(format('%I.%I', ${STAGED}::text, relname))
        FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indrelid = ${old}::regclass
      ) pairs (kind, source, target), obj_description(source, 'pg_class') remark
      WHERE target IS NOT NULL AND remark IS NOT NULL`,
  )
