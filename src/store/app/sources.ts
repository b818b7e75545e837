// What can change the rows of a relation in `app`, and whether all of that is announced.
//
// A statement fires only the triggers of the table that it names. So a table changes with its partitions and with
// their parents, and a view with the relations in its definition. What must stay true: if in doubt, it is polled.
import { sql } from 'kysely'
import type { Session } from '../database.js'
import { readLinked } from './linked.js'
import { ANNOUNCERS } from './triggers.js'

export interface Sources {
  /** The names under which its changes are announced, such as app.sent or actions. */
  announced: string[]
  /** Whether it can also change with no announcement. */
  isPolled: boolean
  /** The tables of `app` that a read of it names, as far as our role may lock them. */
  tables: string[]
  /** It differs after a change to the catalogue, which may have changed rows unannounced, as a rewrite does. */
  stamp: string
}

interface Source {
  oid: number
  schema: string
  name: string
  kind: string
  /** Whether it is one of our own relations, whose changes the indexer announces. */
  isOurs: boolean
  isAnnounced: boolean
  canLock: boolean
  stamp: string
  parents: number[]
  children: number[]
  /** For a view: the relations in its definition, and whether its rows depend on those alone. */
  reads: number[]
  isPure: boolean
}

const OURS = `abis account_actions actions block_gaps blocks chains manifests mappings omissions sync_status
  table_deltas table_rows transactions whitelists`.split(/\s+/)

/** Postgres calls these stable only because they follow settings, which are the same in all our sessions. */
const FOLLOW_SETTINGS =
  '^(date|date_trunc|date_part|extract|to_char|concat|concat_ws|format|array_to_string|to_jsonb?|row_to_json|' +
  'jsonb?_(build_object|build_array|agg|object_agg)|timestamptz_(pl|mi)_interval)$'
/** CURRENT_DATE and its like, a sample, and a cast of text to a time, since that text may be "now". */
const IMPURE_NODES =
  'SQLVALUEFUNCTION|TABLESAMPLECLAUSE|:resulttype (1082|1083|1114|1184|1266) :resultcollid 0 :coercef'
const FIRST_USER_OID = 16384

/** pg_depend leaves out built-in functions, such as now(). So a view's parse tree is searched. */
const readSome = (session: Session, oids: number[]): Promise<Source[]> =>
  session.rows(sql<Source>`
    SELECT c.oid, schema, relname AS name, relkind AS kind, "isOurs",
      NOT relrowsecurity AND EXISTS (SELECT FROM ${ANNOUNCERS} AND tgenabled IN ('A', 'O'))
        AND NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = c.oid) AS "isAnnounced",
      schema = 'app' AND relkind IN ('r', 'p') AND has_table_privilege(c.oid, 'SELECT') AS "canLock",
      CASE WHEN NOT "isOurs" THEN concat_ws(' ', c.xmin, rule.xmin, (SELECT xmin FROM ${ANNOUNCERS})) END AS stamp,
      ARRAY(SELECT inhparent FROM pg_inherits WHERE inhrelid = c.oid AND schema = 'app') AS parents,
      ARRAY(SELECT inhrelid FROM pg_inherits WHERE inhparent = c.oid AND schema = 'app' ORDER BY 1) AS children,
      ARRAY(SELECT DISTINCT id[1]::oid FROM regexp_matches(tree, ':relid ([1-9][0-9]*)', 'g') id ORDER BY 1) AS reads,
      tree !~ ${IMPURE_NODES} AND NOT EXISTS (
        SELECT FROM pg_proc WHERE oid = ANY (ARRAY(
            SELECT id[1]::oid FROM regexp_matches(tree, ':(?:funcid|opfuncid|aggfnoid|winfnoid) ([0-9]+)', 'g') id))
          AND (oid >= ${FIRST_USER_OID} OR (provolatile <> 'i' AND proname !~ ${FOLLOW_SETTINGS}))) AS "isPure"
    FROM pg_class c
      CROSS JOIN LATERAL (
        SELECT nspname AS schema, nspname = 'public' AND relname = ANY (${OURS}) AS "isOurs"
        FROM pg_namespace WHERE oid = relnamespace OFFSET 0) n
      LEFT JOIN LATERAL (
        SELECT xmin, ev_action::text AS tree FROM pg_rewrite
        WHERE ev_class = c.oid AND rulename = '_RETURN' AND relkind = 'v' AND NOT "isOurs" OFFSET 0) rule ON true
    WHERE c.oid = ANY (${oids}::oid[])`)

/** The function that it returns gives the sources of each of these relations by its oid. */
export async function readSources(session: Session, oids: number[]): Promise<(oid: number) => Sources> {
  const all = await readLinked(
    oids,
    (some) => readSome(session, some),
    ({ parents, children, reads }) => [...parents, ...children, ...reads],
  )
  const along = (first: Source[], link: 'reads' | 'children' | 'parents'): Source[] => {
    const reached = new Set(first)
    for (const source of reached) for (const oid of source[link]) reached.add(all.get(oid) as Source)
    return [...reached]
  }
  return (oid) => {
    const named = along([all.get(oid) as Source], 'reads')
    const sources = along(along(named, 'children'), 'parents')
    return {
      announced: sources.flatMap(announcedName),
      isPolled: !sources.every(isFollowed),
      tables: named.filter(({ canLock }) => canLock).map(({ name }) => name),
      stamp: sources.map(({ stamp }) => stamp).join(),
    }
  }
}

const isFollowed = ({ schema, kind, isOurs, isAnnounced, isPure }: Source): boolean =>
  isOurs || (kind === 'v' ? isPure : schema === 'app' && isAnnounced)

function announcedName({ schema, name, kind, isOurs }: Source): string[] {
  if (isOurs) return [name === 'account_actions' ? 'actions' : name]
  return schema === 'app' && kind !== 'v' ? [`app.${name}`] : []
}
