import { sql } from 'kysely'
import { UsageError } from '../../../runtime/errors.js'
import type { Session } from '../../database.js'
import { oidsOf, TABLES, TREE } from './steps.js'

const OLDEST_CITUS = 13

interface Node {
  host: string
  port: number
  isCoordinator: boolean
  isActive: boolean
  takesShards: boolean
  hasMetadata: boolean
}

interface ServerFacts {
  prepared: number
  locale: string
  /** The statements that would give this role what it lacks there. */
  grants: string[]
}

const FACTS = `SELECT json_build_object(
    'prepared', current_setting('max_prepared_transactions')::integer,
    'locale', concat_ws(' ',
      pg_encoding_to_char(encoding), datcollate, to_jsonb(d) ->> 'daticulocale', to_jsonb(d) ->> 'datlocale'),
    'grants', ARRAY(SELECT format('GRANT CREATE ON %s TO %I', object, current_user) FROM (VALUES
      (format('DATABASE %I', datname), has_database_privilege(d.oid, 'CREATE')),
      ('SCHEMA public', has_schema_privilege('public', 'CREATE'))) needed (object, held) WHERE NOT held)
  ) AS facts FROM pg_database d WHERE datname = current_database()`

const addressOf = ({ host, port }: Pick<Node, 'host' | 'port'>): string => `${host}:${port}`

export async function requireCitus(session: Session): Promise<void> {
  const citus = await session.first(sql<{ version: string | null }>`
    SELECT installed_version AS version FROM pg_available_extensions WHERE name = 'citus'`)
  if (!citus)
    throw new UsageError('this Postgres does not have Citus: install it here and on the workers, as the manual says')
  if (!citus.version) {
    throw new UsageError(
      'the database does not have the extension citus: put it first in shared_preload_libraries, ' +
        'and run CREATE EXTENSION citus in this database on the coordinator and on each worker',
    )
  }
  if (Number.parseInt(citus.version, 10) < OLDEST_CITUS)
    throw new UsageError(`this is Citus ${citus.version}: upgrade it to ${OLDEST_CITUS} or later`)
  if (!(await session.first(sql`SELECT FROM pg_dist_local_group WHERE groupid = 0`)))
    throw new UsageError('PG_DATABASE_URL names a worker of Citus: give it the coordinator')
}

/** The addresses of the workers that take shards, and what is wrong with the cluster or with our role. */
export async function inspectCluster(session: Session): Promise<{ workers: string[]; faults: string[] }> {
  const nodes = await session.rows(sql<Node>`
    SELECT nodename AS host, nodeport AS port, groupid = 0 AS "isCoordinator", isactive AS "isActive",
      shouldhaveshards AS "takesShards", hasmetadata AND metadatasynced AS "hasMetadata"
    FROM pg_dist_node WHERE noderole = 'primary' ORDER BY nodename, nodeport`)
  const workers = nodes.filter((node) => !node.isCoordinator && node.isActive && node.takesShards).map(addressOf)
  const faults = nodes.flatMap((node) => faultOf(node, workers.length > 0) ?? [])
  if (!nodes.some(({ isCoordinator }) => isCoordinator))
    faults.push("the coordinator's own address is not set: run SELECT citus_set_coordinator_host('HOST', PORT)")
  if (workers.length === 0)
    faults.push("there are no workers that take shards: run SELECT citus_add_node('HOST', PORT) for each")
  return { workers, faults: [...faults, ...(await faultsOfServers(session)), ...(await faultsOfOwner(session))] }
}

function faultOf(node: Node, hasWorkers: boolean): string | undefined {
  const [worker, place] = [`the worker ${addressOf(node)}`, `'${node.host}', ${node.port}`]
  if (node.isCoordinator) {
    if (!node.takesShards || !hasWorkers) return undefined
    return `the coordinator would get shards: run SELECT citus_set_node_property(${place}, 'shouldhaveshards', false)`
  }
  if (!node.isActive) return `${worker} is disabled: run SELECT citus_activate_node(${place}), or remove it`
  if (!node.hasMetadata) return `${worker} lacks Citus's metadata: run SELECT start_metadata_sync_to_node(${place})`
  return undefined
}

async function faultsOfServers(session: Session): Promise<string[]> {
  const { facts: own } = (await session.first(sql.raw(FACTS))) as { facts: ServerFacts }
  const answers = await session.rows(sql<{ host: string; port: number; success: boolean; result: string }>`
    SELECT nodename AS host, nodeport AS port, success, result FROM run_command_on_workers(${FACTS})`)
  const faultsOf = (server: string, { prepared, locale, grants }: ServerFacts): (string | false)[] => [
    prepared === 0 && `${server} has max_prepared_transactions = 0: set it to twice max_connections, and restart`,
    grants.length > 0 && `this role lacks a privilege on ${server}: run ${grants.join(' and ')} there`,
    locale !== own.locale &&
      `${server} would sort text differently: create its database with the encoding and collation ${own.locale}, ` +
        `not ${locale}`,
  ]
  return [
    ...faultsOf('the coordinator', own),
    ...answers.flatMap(({ success, result, ...node }) =>
      success
        ? faultsOf(`the worker ${addressOf(node)}`, JSON.parse(result))
        : `the worker ${addressOf(node)} does not answer (${result}): start it, and let this role log in there`,
    ),
  ].filter((fault) => fault !== false)
}

const LOCK_HOLDERS = `SELECT sum(setting::integer) FROM pg_settings
  WHERE name IN ('max_connections', 'max_prepared_transactions')`

/** A query of all history locks every table and index of each shard, and to make a partition locks nearly as many. */
export async function faultsOfLocks(session: Session, shardsEach: number): Promise<string[]> {
  const short = await session.rows(sql<{ host: string; port: number; needed: number }>`
    WITH history AS MATERIALIZED (
      SELECT sum(1 + (SELECT count(*) FROM pg_index WHERE indrelid = id)) * ${shardsEach} AS locks FROM ${TREE}
    ), workers AS MATERIALIZED (
      SELECT nodename AS host, nodeport AS port, result::integer[] AS room FROM run_command_on_workers(
        ${`SELECT ARRAY[current_setting('max_locks_per_transaction')::integer, (${LOCK_HOLDERS})]`}) WHERE success)
    SELECT host, port, ceil(2 * locks / room[2])::integer AS needed FROM workers, history
    WHERE locks > room[1]::bigint * room[2]`)
  return short.map(
    (worker) =>
      `the worker ${addressOf(worker)} could not lock all its partitions: ` +
      `set max_locks_per_transaction to ${worker.needed} or more there, and restart`,
  )
}

async function faultsOfOwner(session: Session): Promise<string[]> {
  const faults = await session.rows(sql<{ fault: string }>`
    SELECT DISTINCT format('history belongs to the role %s: run this command as that role', relowner::regrole) AS fault
    FROM pg_class WHERE oid = ANY (${oidsOf(TABLES)}) AND pg_get_userbyid(relowner) <> current_user`)
  return faults.map(({ fault }) => fault)
}
