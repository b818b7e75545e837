import { type Backend, Connection, type ConnectionOptions } from './connection.js'

/** What a server process is doing. */
export interface Activity {
  /** It computes, or waits for anything but its client. */
  isWorking: boolean
  /** How much of a COPY it has read. */
  copied: string | null
  /** It is in a COPY on Citus, where a wait for a worker can look like one for the client. */
  mayAwaitWorker: boolean
}

/** A process that a pooler has taken back is nobody's, whatever its last statement was. */
const MATCHES = `
  FROM json_array_elements($1) WITH ORDINALITY b (backend, place)
  JOIN pg_stat_activity a ON a.usename = session_user AND a.datname = current_database() AND a.pid <> pg_backend_pid()
    AND a.backend_type = 'client backend' AND CASE WHEN backend ->> 'tag' IS NULL
      THEN a.pid = (backend ->> 'pid')::integer
        AND coalesce(extract(epoch FROM a.backend_start)::text = backend ->> 'started', a.application_name = $2)
      ELSE a.state <> 'idle' AND starts_with(a.query, backend ->> 'tag') END`

// Citus waits for its workers under the name of a wait for the client. Only a COPY does the latter while it is active,
// unless the connection was lost in the middle of one message.
const MAY_AWAIT_WORKER = `(a.state = 'active' AND a.wait_event = 'ClientRead'
  AND to_regclass('pg_catalog.pg_dist_node') IS NOT NULL)`

// With track_activities off, no statement shows its tag. Then any busy process of the pool may be the one.
const ACTIVITY = `
  SELECT place::integer - 1 AS index,
    a.wait_event_type IS DISTINCT FROM 'Client' OR (${MAY_AWAIT_WORKER} AND c.pid IS NULL) AS "isWorking",
    bytes_processed AS copied, ${MAY_AWAIT_WORKER} IS TRUE AS "mayAwaitWorker" ${MATCHES}
  LEFT JOIN pg_stat_progress_copy c ON c.pid = a.pid
  UNION ALL
  SELECT place::integer - 1, true, NULL, false FROM json_array_elements($1) WITH ORDINALITY b (backend, place)
  WHERE backend ->> 'tag' IS NOT NULL AND EXISTS (
    SELECT FROM pg_stat_activity WHERE state = 'disabled' AND application_name = $2
      AND pid <> pg_backend_pid() AND wait_event_type IS DISTINCT FROM 'Client')`

/** Looks at server processes, and ends them, over a connection that is made for the purpose. */
export class BackendInspector {
  private readonly connection: Connection

  /** `options` are those of the connections whose processes it is to find. */
  constructor(
    private readonly options: ConnectionOptions,
    timeoutMs: number,
  ) {
    const limits = { connectionTimeoutMillis: timeoutMs, query_timeout: timeoutMs }
    this.connection = new Connection({ ...options, ...limits, application_name: 'shipgraph inspector' })
  }

  /** Whether anything has answered, if only with a refusal. */
  get wasAnswered(): boolean {
    return !this.connection.traffic.startsWith('0 ')
  }

  async open(): Promise<void> {
    await this.connection.connect()
    // Only the role that logged in may see and end its processes, and a default may have switched to another.
    await this.connection.query(`BEGIN READ ONLY; SET LOCAL ROLE NONE;
      SET LOCAL idle_in_transaction_session_timeout = '10s'`)
  }

  /** In the order given. Undefined for a process that is not there. */
  async activities(backends: (Backend | undefined)[]): Promise<(Activity | undefined)[]> {
    const { rows } = await this.connection.query<Activity & { index: number }>(ACTIVITY, this.values(backends))
    return backends.map((_, index) => rows.find((row) => row.index === index))
  }

  async terminate(backends: (Backend | undefined)[]): Promise<void> {
    await this.connection.query(`SELECT pg_terminate_backend(a.pid) ${MATCHES}`, this.values(backends))
  }

  /** A pooler would drop a server connection that is left in a transaction. */
  async finish(): Promise<void> {
    await this.connection.query('COMMIT')
  }

  close(): void {
    void this.connection.end()
    this.connection.connection.stream.destroy()
  }

  private values(backends: (Backend | undefined)[]): unknown[] {
    return [JSON.stringify(backends), this.options.application_name]
  }
}
