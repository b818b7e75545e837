import type { RunStatement } from '../../postgres/read-pool.js'
import type { Problem } from '../../runtime/problems.js'
import type { Entry } from '../../whitelist/manifest.js'
import { WORK } from '../citus/conversion/steps.js'
import type { GapRow, SyncStatusRow } from '../relations.js'
import type { ProcessRecord } from './processes.js'

export interface EndpointState {
  url: string
  active: boolean
  up: boolean
  error?: string
}

export type Endpoints = Record<'ship' | 'rpc', EndpointState[]>

/** What the database says of the chain. Any process can read it, whichever does the indexing. */
export interface Vitals extends SyncStatusRow {
  chain_id: string
  node_irreversible: number
  /** Since the last commit. */
  idle_seconds: number
  gaps: GapRow[]
  /** The name of the connections of the process that follows the head, if one does. */
  syncer: string | null
  /** As the last process that followed the head saw them. */
  endpoints: Partial<Endpoints>
  partition_size: number
  max_retained_blocks: number
}

export interface ProcessReport extends ProcessRecord {
  name: string
  problems: (Omit<Problem, 'since'> & { since: string })[]
  running_seconds: number
  /** Since its last report. */
  silent_seconds: number
  is_connected: boolean
}

/** Who works on a chain, and how they fare. */
export interface Reports {
  /** The newest first. */
  processes: ProcessReport[]
  cursors: Record<string, string | null>
  /** Of the consumers that fill a plugin's tables. */
  builds: Record<string, { version: string | null; lacks: string[] }>
  /** Why Postgres takes no writes, if it is set up so. */
  read_only: string | null
  /** How far `distribute` has come, if it has begun. */
  distribution: 'unfinished' | 'finished' | null
}

const VITALS = `
  SELECT s.*, c.chain_id, p.node_irreversible, p.endpoints, p.partition_size, p.max_retained_blocks,
    coalesce(extract(epoch FROM now() - s.updated_at), 0)::float8 AS idle_seconds,
    (SELECT coalesce(json_agg(g ORDER BY first_block), '[]') FROM public.block_gaps g WHERE g.chain = s.chain) AS gaps,
    (SELECT worker FROM internal.leases l
     WHERE l.chain = s.chain AND task = 'head' AND renewed_at + timeout > now()) AS syncer
  FROM public.sync_status s JOIN internal.progress p USING (chain) JOIN public.chains c ON c.chain_name = s.chain
  WHERE s.chain = $1`

const REPORTS = `
  SELECT
    (SELECT coalesce(json_agg(p ORDER BY started_at DESC), '[]') FROM (
      SELECT *, extract(epoch FROM now() - started_at) AS running_seconds,
        extract(epoch FROM now() - reported_at) AS silent_seconds,
        EXISTS (SELECT FROM pg_stat_activity WHERE application_name = name) AS is_connected
      FROM internal.processes WHERE chain = $1) p) AS processes,
    (SELECT coalesce(json_object_agg(name, cursor), '{}') FROM internal.consumers WHERE chain = $1) AS cursors,
    (SELECT coalesce(json_object_agg(consumer, json_build_object('version', version, 'lacks', lacks)), '{}')
     FROM internal.plugin_builds WHERE chain = $1) AS builds,
    CASE WHEN pg_is_in_recovery() THEN 'it is a standby'
      WHEN current_setting('default_transaction_read_only')::boolean THEN 'default_transaction_read_only is on'
    END AS read_only,
    CASE WHEN to_regnamespace('${WORK}') IS NOT NULL THEN 'unfinished' WHEN internal.is_distributed() THEN 'finished'
    END AS distribution`

const ENTRIES = `
  SELECT app_id AS "appId", chain, contract, start_block AS "startBlock", actions, tables, accounts, exclude
  FROM public.whitelists WHERE chain = $1`

/** Undefined if the database has nothing of the chain yet. */
export async function readVitals(query: RunStatement, chain: string): Promise<Vitals | undefined> {
  return (await query<Vitals>(VITALS, [chain]))[0]
}

export async function readReports(query: RunStatement, chain: string): Promise<Reports> {
  return (await query<Reports>(REPORTS, [chain]))[0] as Reports
}

export const readEntries = (query: RunStatement, chain: string): Promise<Entry[]> => query<Entry>(ENTRIES, [chain])
