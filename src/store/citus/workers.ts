import type pg from 'pg'
import { withoutGuesses } from '../../postgres/connections/lost-workers.js'
import { messageOf } from '../../runtime/errors.js'

export interface Placed {
  /** Its host and port. */
  name: string
  host: string
  port: number
  isCoordinator: boolean
  /** How many of history's shards it holds. */
  shards: number
}

/** Why a worker cannot be used. A frozen one neither answers nor refuses. */
export interface Fault {
  state: 'down' | 'frozen'
  cause: string
}

export const ANSWER_MS = 3000
export const MEASURING_MS = 30_000
const UNDEFINED_TABLE = '42P01'

const SERVERS = `
  SELECT nodename || ':' || nodeport AS name, nodename AS host, nodeport AS port, groupid = 0 AS "isCoordinator", (
    SELECT count(*)::integer FROM pg_dist_shard JOIN pg_dist_placement p USING (shardid)
    WHERE logicalrelid = 'internal.shards'::regclass AND p.groupid = n.groupid) AS shards
  FROM pg_dist_node n WHERE isactive AND noderole = 'primary' ORDER BY nodeid`

/** None without Citus. */
export async function listServers(pool: pg.Pool): Promise<Placed[]> {
  try {
    return (await pool.query<Placed>(SERVERS)).rows
  } catch (error) {
    if ((error as pg.DatabaseError).code === UNDEFINED_TABLE) return []
    throw error
  }
}

/** Has the coordinator connect to a worker anew, as it must for a new session. */
export async function findFault(pool: pg.Pool, { host, port }: Placed): Promise<Fault | undefined> {
  const began = performance.now()
  const check = 'SELECT citus_check_connection_to_node($1, $2) AS value'
  const { value, warning } = await askWithin<boolean>(pool, ANSWER_MS + 1000, check, [host, port])
  if (value) return undefined
  if (performance.now() - began >= ANSWER_MS && !/refused|FATAL/.test(warning))
    return { state: 'frozen', cause: `it does not answer within ${ANSWER_MS / 1000} s` }
  return { state: 'down', cause: withoutGuesses(warning).replace(/^.*?following error: /, '') || 'it hangs up' }
}

/** The size of the whole database on a worker, or else on the coordinator. That adds up files, and takes no lock. */
export async function measureServer(pool: pg.Pool, worker?: Placed): Promise<number | undefined> {
  const size = 'SELECT pg_database_size(current_database()) AS value'
  const there = `SELECT result AS value
    FROM master_run_on_worker(ARRAY[$1::text], ARRAY[$2::integer], ARRAY[$3::text], false) WHERE success`
  const { value } = await (worker
    ? askWithin<string>(pool, MEASURING_MS, there, [worker.host, worker.port, size])
    : askWithin<string>(pool, MEASURING_MS, size, []))
  return value === undefined ? undefined : Number(value)
}

/** There is no value if the time ran out. Citus tells why it cannot connect only in a warning. */
async function askWithin<Value>(
  pool: pg.Pool,
  ms: number,
  text: string,
  values: unknown[],
): Promise<{ value?: Value; warning: string }> {
  const client = await pool.connect()
  let warning = ''
  const hear = ({ message = '' }: { message?: string }): void => {
    warning ||= message
  }
  client.on('notice', hear)
  try {
    await client.query(`BEGIN; SET LOCAL statement_timeout = ${ms};
      SET LOCAL citus.node_connection_timeout = ${ANSWER_MS}; SET LOCAL citus.max_cached_conns_per_worker = 0`)
    const { rows } = await client.query({ text, values, query_timeout: ms + 1000 } as pg.QueryConfig)
    await client.query('COMMIT')
    client.off('notice', hear).release()
    return { value: rows[0]?.value, warning }
  } catch (error) {
    client.release(true)
    if ((error as pg.DatabaseError).code === '57014' || messageOf(error) === 'Query read timeout') return { warning }
    throw error
  }
}
