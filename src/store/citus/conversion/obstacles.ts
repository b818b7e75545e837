// The old tables are dropped in the end, with all that belongs to them. So whatever is not known to be carried over
// stops the conversion, unless it holds no data and enforces nothing. Then the plan tells of it.

import { sql } from 'kysely'
import { UsageError } from '../../../runtime/errors.js'
import type { Session } from '../../database.js'
import { TREE, WORK } from './steps.js'

const MOST_NAMED = 10

export function refuse(faults: string[]): void {
  if (faults.length > 0) throw new UsageError(`the database cannot be distributed yet: ${faults.join('; ')}`)
}

const DEPENDANTS = sql`
  SELECT CASE WHEN view.oid IS NULL THEN pg_describe_object(classid, objid, 0)
    ELSE pg_describe_object('pg_class'::regclass, view.oid, 0) END
  FROM (
    SELECT 'pg_class'::regclass, id, depth = 0 FROM history
    UNION ALL
    SELECT 'pg_type'::regclass, unnest(ARRAY[t.oid, typarray]), false FROM history JOIN pg_type t ON t.oid = reltype
  ) needed (catalogue, id, is_root)
  JOIN pg_depend ON refclassid = catalogue AND refobjid = id AND deptype <> 'i'
  LEFT JOIN pg_rewrite rule ON classid = 'pg_rewrite'::regclass AND rule.oid = objid AND rulename = '_RETURN'
  LEFT JOIN pg_class view ON view.oid = ev_class
  WHERE CASE classid::regclass::text
    WHEN 'pg_class' THEN (SELECT relkind IN ('i', 'I') OR relispartition FROM pg_class WHERE oid = objid)
    WHEN 'pg_attrdef' THEN deptype = 'a'
    WHEN 'pg_constraint' THEN (
      SELECT contype IN ('p', 'u', 'c', 'n') AND conrelid = id FROM pg_constraint WHERE oid = objid)
    WHEN 'pg_trigger' THEN (
      SELECT tgisinternal OR pronamespace::regnamespace::text IN ('internal', ${WORK})
      FROM pg_trigger t JOIN pg_proc p ON p.oid = tgfoid WHERE t.oid = objid)
    WHEN 'pg_rewrite' THEN is_root AND view.relkind = 'v' AND pg_has_role(view.relowner, 'USAGE')
    WHEN 'pg_proc' THEN is_root AND (
      -- Citus cannot run a body of the form RETURN that reads a distributed table.
      SELECT pg_has_role(proowner, 'USAGE') AND prosqlbody::text !~ ':isReturn true'
      FROM pg_proc WHERE oid = objid)
  END IS NOT TRUE
  UNION SELECT format('row security on %s', id::regclass) FROM history WHERE relrowsecurity
  UNION SELECT format('publication %I', pubname) FROM pg_publication WHERE puballtables OR oid IN (
    SELECT pnpubid FROM pg_publication_namespace WHERE pnnspid IN (SELECT relnamespace FROM history))
  UNION SELECT format('unique index %s', indexrelid::regclass) FROM history JOIN pg_index ON indrelid = id
    WHERE indisunique AND NOT (SELECT relispartition OR relname ~ '^building_|_cc(new|old)' FROM pg_class
        WHERE oid = indexrelid)
      AND (depth > 0 OR NOT EXISTS (
        SELECT FROM pg_attribute WHERE attrelid = id AND attname = 'block_num' AND attnum = ANY (indkey)))`

/** Ours are the partitions that are listed, and of those the detached ones only if retention is dropping them. */
const STRANGERS = sql`
  SELECT pg_describe_object(classid, objid, 0) FROM (
    SELECT classid, objid FROM pg_depend
    WHERE refclassid = 'pg_namespace'::regclass AND refobjid = 'partitions'::regnamespace AND deptype = 'n'
    UNION SELECT 'pg_class'::regclass::oid, id FROM history WHERE depth > 0
    EXCEPT SELECT 'pg_class'::regclass::oid, id FROM history WHERE relkind = 'p'
    EXCEPT SELECT 'pg_class'::regclass::oid, leaf.oid
      FROM internal.partitions JOIN internal.progress USING (chain) JOIN history whole ON whole.depth = 0
      JOIN pg_class leaf ON leaf.relnamespace = 'partitions'::regnamespace
        AND leaf.relname = (whole.root || '_' || chain || '__' || first_block)::name
      WHERE leaf.relispartition OR last_block < retained_floor
  ) strangers
  WHERE NOT EXISTS (SELECT FROM internal.removals)`

/** What keeps a database that is not yet distributed from being converted, each with what to do. */
export async function listObstacles(session: Session): Promise<string[]> {
  const found = await session.first(sql<Record<'dependants' | 'strangers' | 'removed' | 'managed', string[]>>`
    WITH history AS MATERIALIZED (
      SELECT tree.*, reltype, relkind, relnamespace, relrowsecurity FROM ${TREE} JOIN pg_class ON oid = id)
    SELECT ARRAY(${DEPENDANTS} ORDER BY 1) AS dependants, ARRAY(${STRANGERS} ORDER BY 1) AS strangers,
      ARRAY(SELECT chain FROM internal.removals) AS removed,
      ARRAY(SELECT logicalrelid::text FROM pg_dist_partition JOIN history ON id = logicalrelid AND depth = 0) managed`)
  const { dependants = [], strangers = [], removed = [], managed = [] } = { ...found }
  return [
    ...naming(dependants, 'these depend on history and cannot be carried over, so drop them first'),
    ...naming(strangers, 'shipgraph did not make these, so detach them and move them out of the schema partitions'),
    ...naming(managed, 'Citus already manages these, so run undistribute_table on them'),
    ...removed.map((chain) => `${chain} is partly removed: let \`shipgraph chains remove ${chain}\` finish`),
  ]
}

function naming(names: string[], fault: string): string[] {
  const more = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : ''
  return names.length > 0 ? [`${fault}: ${names.slice(0, MOST_NAMED).join(', ')}${more}`] : []
}

export interface LeftBehind {
  /** Those that mappings ask for, which the janitor builds again. */
  typedIndexes: string[]
  /** The operator's own, on one chain or one partition. */
  partialIndexes: string[]
  tablespaces: string[]
}

export async function readLeftBehind(session: Session): Promise<LeftBehind> {
  const found = await session.first(sql<LeftBehind>`
    WITH history AS MATERIALIZED (SELECT * FROM ${TREE}), indexes AS (
      SELECT relname::text AS name, starts_with(relname, 'actions_typed_') AS is_typed
      FROM history JOIN pg_index ON indrelid = id JOIN pg_class ON oid = indexrelid
      WHERE depth > 0 AND NOT relispartition AND relname !~ '^building_|_cc(new|old)[0-9]*$')
    SELECT ARRAY(SELECT name FROM indexes WHERE is_typed) AS "typedIndexes",
      ARRAY(SELECT name FROM indexes WHERE NOT is_typed ORDER BY 1) AS "partialIndexes",
      ARRAY(SELECT DISTINCT spcname::text FROM history JOIN pg_class ON oid = id
        JOIN pg_tablespace t ON t.oid = reltablespace) AS tablespaces`)
  return found as LeftBehind
}
