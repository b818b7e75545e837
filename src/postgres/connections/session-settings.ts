import pg from 'pg'

/** What our SQL and the driver's parsers rely on, whatever the server, the database or the role has as its default. */
const FIXED: Record<string, string> = {
  statement_timeout: '0',
  lock_timeout: '0',
  idle_in_transaction_session_timeout: '0',
  idle_session_timeout: '0',
  default_transaction_isolation: 'read committed',
  default_transaction_deferrable: 'off',
  DateStyle: 'ISO, MDY',
  IntervalStyle: 'postgres',
  TimeZone: 'UTC',
  bytea_output: 'hex',
  extra_float_digits: '1',
  standard_conforming_strings: 'on',
  backslash_quote: 'safe_encoding',
  array_nulls: 'on',
  transform_null_equals: 'off',
  quote_all_identifiers: 'off',
  gin_fuzzy_search_limit: '0',
  row_security: 'on',
  check_function_bodies: 'on',
  client_min_messages: 'warning',
  exit_on_error: 'off',
  plan_cache_mode: 'auto',
  default_table_access_method: 'heap',
  'plpgsql.extra_errors': 'none',
  'shipgraph.writer': 'off',
  // One connection to each worker, and so one snapshot there. Our writers take locks of their own.
  'citus.max_adaptive_executor_pool_size': '1',
  // Else Citus refuses to make a function, a type or a schema in a transaction that has read a distributed table.
  'citus.multi_shard_modify_mode': 'sequential',
  'citus.all_modifications_commutative': 'on',
}

// The corrections go back to Postgres's built-in values. The first two settings do not exist in every version. The
// others are changed only where they do harm, since their other values are the operator's to choose. Postgres refuses
// a partitioned table if default_tablespace names the database's own. A whole server is made read-only to protect it,
// as hosts do when the disk is full, so that holds, and so does an option of the URL.
const INSPECT_SESSION = `
  BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY; SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0;
  SELECT 'public' = ANY (pg_catalog.current_schemas(false)) AS public;
  SET LOCAL search_path = pg_catalog;
  SELECT pg_backend_pid() AS pid,
    (SELECT extract(epoch FROM backend_start)::text FROM pg_stat_get_activity(pg_backend_pid())) AS started,
    (SELECT json_object_agg(name, boot_val) FROM pg_settings
     WHERE name IN ('transaction_timeout', 'restrict_nonsystem_relation_kind')
       OR (name, setting) IN (('synchronous_commit', 'off'), ('session_replication_role', 'replica'))
       OR (name = 'default_transaction_read_only' AND setting = 'on' AND NOT pg_is_in_recovery()
         AND source NOT IN ('configuration file', 'command line', 'client'))
       OR (starts_with(name, 'enable_') AND boot_val = 'on' AND setting = 'off')
       OR (name IN ('from_collapse_limit', 'join_collapse_limit') AND setting = '1')
       OR (name = 'default_tablespace' AND setting <> '' AND NOT EXISTS (
         SELECT FROM pg_tablespace t JOIN pg_database d ON d.datname = current_database() AND d.dattablespace <> t.oid
         WHERE t.spcname = setting AND has_tablespace_privilege(t.oid, 'CREATE')))) AS corrections;
  COMMIT`

export interface SessionInfo {
  /** The server process that answered. */
  pid: number
  /** When that began, in seconds. Null if the session's role may not see it. */
  started: string | null
  /** Each as it follows SET. */
  assignments: string[]
}

type Found = Omit<SessionInfo, 'assignments'> & { public: boolean; corrections: Record<string, string> | null }

/** Asks a new connection who serves it, and works out what it must set. This changes nothing. */
export async function inspectSession(
  run: (text: string) => Promise<unknown>,
  keepsSearchPath = false,
): Promise<SessionInfo> {
  const results = (await run(INSPECT_SESSION)) as pg.QueryResult[]
  const found: Found = Object.assign({}, ...results.flatMap(({ rows }) => rows))
  const values = Object.entries({ ...FIXED, ...found.corrections })
  const assignments = values.map(([name, value]) => `${name} = ${pg.escapeLiteral(value)}`)
  if (!(keepsSearchPath && found.public)) assignments.push('search_path = public')
  return { pid: found.pid, started: found.started, assignments }
}

const BEGINNING = /^\s*(?:BEGIN|START\s+TRANSACTION)\b([^;]*)(.*)$/is

/** If `text` begins a transaction, the same with its modes written out and the settings made for it alone. */
export function withLocalSettings(text: string, { assignments }: SessionInfo): string | undefined {
  const [, modes, rest] = BEGINNING.exec(text) ?? []
  if (modes === undefined) return undefined
  const isolation = /ISOLATION/i.test(modes) ? '' : ' ISOLATION LEVEL READ COMMITTED'
  const overrulesReadOnly = assignments.some((one) => one.startsWith('default_transaction_read_only'))
  const access = overrulesReadOnly && !/READ\s+(ONLY|WRITE)/i.test(modes) ? ' READ WRITE' : ''
  return `BEGIN${modes}${isolation}${access}${assignments.map((one) => `; SET LOCAL ${one}`).join('')}${rest}`
}
