// Removes a chain from a database in which others go on being indexed and read. It may be terabytes, so this takes
// many short steps. The first deletes the chain's row of internal.progress, without which no writer can commit, and
// notes the removal, which keeps the chain from being added again on top of what is left. The last takes that note
// away. Each step between looks at what is still there, so the whole can be cut short and run again.

import { type RawBuilder, sql } from 'kysely'
import { UsageError } from '../../runtime/errors.js'
import { announce, CHAIN_DATA } from '../changes/changes.js'
import { dropDistributedPartition } from '../citus/alter-history.js'
import { dropChainIndex, listChainIndexes } from '../citus/chain-indexes.js'
import { isDistributed } from '../citus/layout.js'
import type { Database, Session, Transaction } from '../database.js'
import { readFiles } from '../partitions/files.js'
import { PARTITIONED, partitionName } from '../partitions/partitions.js'
import { lockBuilds } from '../plugins/builds.js'
import { dropUnusedShadows } from '../plugins/shadow-schema.js'
import { listTypedIndexes } from '../state/typed-indexes.js'
import { isBeingIndexed, isBeingRemoved, lockChainName } from './chains.js'
import { lockWhitelist } from './whitelist.js'

export interface ChainContents {
  partitions: { count: number; bytes: number }
  /** Of the tables that all chains share. */
  rows: { table: string; count: number }[]
  /** Tables that shipgraph did not make, such as a plugin's, and that have a column `chain`. They are left alone. */
  otherTables: string[]
}

interface Table {
  schema: string
  name: string
  isPartitioned: boolean
  isOurs: boolean
}

interface Partition {
  name: string
  /** Its first block, unless it is the chain's part of a table. */
  first: number | undefined
  /** The table that it is the chain's part of, while it is attached to that. */
  root?: Table
  isDetaching: boolean
}

/** Longer than a query of the API may take by default. */
const LOCK_TIMEOUT_MS = 20_000
const PAGES_A_DELETE = 2000
/** Readers of every chain fail while this differs from internal.shard_marks, so the two change in one commit. */
const MARKS = 'history_marks'

const idOf = ({ schema, name }: Table): RawBuilder<unknown> => sql.id(schema, name)

export async function readContents(session: Session, chain: string): Promise<ChainContents> {
  const tables = await tablesWithChain(session)
  const partitions = await partitionsOf(session, chain, tables)
  const rows: ChainContents['rows'] = []
  for (const table of tables.filter(({ isOurs, isPartitioned }) => isOurs && !isPartitioned)) {
    const found = await session.first(
      sql<{ count: string }>`SELECT count(*) FROM ${idOf(table)} WHERE chain = ${chain}`,
    )
    if (Number(found?.count) > 0) rows.push({ table: `${table.schema}.${table.name}`, count: Number(found?.count) })
  }
  const files = await readFiles(
    session,
    partitions.map(({ name }) => name),
  )
  const bytes = [...files.values()].reduce((sum, { rows, indexes }) => sum + rows + indexes, 0)
  return {
    partitions: { count: partitions.length, bytes },
    rows,
    otherTables: tables.filter(({ isOurs }) => !isOurs).map(({ schema, name }) => `${schema}.${name}`),
  }
}

export async function refuseIfIndexed(session: Session, chain: string): Promise<void> {
  if (await isBeingIndexed(session, chain))
    throw new UsageError(`${chain} is being indexed: stop its indexers and janitors, and try again`)
}

export class ChainRemoval {
  constructor(
    private readonly database: Database,
    private readonly chain: string,
    private readonly lockTimeoutMs = LOCK_TIMEOUT_MS,
  ) {}

  /** After this the chain is gone for good, though its rows are still to be deleted. */
  async begin(): Promise<void> {
    const { chain } = this
    await this.transaction(async (transaction) => {
      await lockChainName(transaction, chain)
      await lockWhitelist(transaction)
      await refuseIfIndexed(transaction, chain)
      const { kysely } = transaction
      await kysely
        .insertInto('internal.removals')
        .values({ chain })
        .onConflict((conflict) => conflict.doNothing())
        .execute()
      await kysely.deleteFrom('internal.progress').where('chain', '=', chain).execute()
      const appsOfNoOtherChain = kysely
        .selectFrom('public.whitelists')
        .select('app_id')
        .groupBy('app_id')
        .having((eb) => eb.fn<boolean>('bool_and', [eb('chain', '=', chain)]))
      await kysely.deleteFrom('public.manifests').where('app_id', 'in', appsOfNoOtherChain).execute()
      await kysely.deleteFrom('public.whitelists').where('chain', '=', chain).execute()
    })
  }

  async finish(signal: AbortSignal): Promise<void> {
    const { database, chain } = this
    const tables = await tablesWithChain(database)
    const partitions = await partitionsOf(database, chain, tables)
    if (await isDistributed(database)) await this.dropDistributed(partitions, signal)
    else await this.drop(partitions, signal)
    for (const { name } of await listTypedIndexes(database, chain)) {
      signal.throwIfAborted()
      await this.concurrently(sql`DROP INDEX CONCURRENTLY IF EXISTS ${sql.id('public', name)}`)
    }
    const shared = tables.filter(({ isOurs, isPartitioned }) => isOurs && !isPartitioned)
    for (const table of shared) if (table.name !== MARKS) await this.deleteInSlices(table, signal)
    await this.transaction(async (transaction) => {
      await lockChainName(transaction, chain)
      // Another removal may have ended meanwhile, and the chain have been added anew.
      if (!(await isBeingRemoved(transaction, chain))) return
      await lockBuilds(transaction)
      for (const table of shared) await transaction.rows(sql`DELETE FROM ${idOf(table)} WHERE chain = ${chain}`)
      await dropUnusedShadows(transaction)
    })
  }

  private async drop(partitions: Partition[], signal: AbortSignal): Promise<void> {
    const { database, chain } = this
    for (const { name, root, isDetaching } of partitions) {
      if (!root) continue
      signal.throwIfAborted()
      const how = isDetaching ? sql`FINALIZE` : sql`CONCURRENTLY`
      await this.concurrently(sql`ALTER TABLE ${idOf(root)} DETACH PARTITION ${sql.id('partitions', name)} ${how}`)
    }
    await announce(database, { chain, relations: CHAIN_DATA })
    // One at a time, since a transaction can hold only so many locks.
    for (const { name } of partitions) {
      signal.throwIfAborted()
      await this.transaction((transaction) => transaction.rows(sql`DROP TABLE IF EXISTS ${sql.id('partitions', name)}`))
    }
  }

  private async dropDistributed(partitions: Partition[], signal: AbortSignal): Promise<void> {
    const { database, chain } = this
    for (const first of new Set(partitions.flatMap(({ first }) => first ?? []))) {
      signal.throwIfAborted()
      await dropDistributedPartition(database, chain, first, signal)
    }
    await announce(database, { chain, relations: CHAIN_DATA })
    for (const { name } of await listChainIndexes(database, chain)) await dropChainIndex(database, { chain, name })
  }

  /** No index starts with the chain, so a large table is walked by its pages. The last slice is left to the end. */
  private async deleteInSlices(table: Table, signal: AbortSignal): Promise<void> {
    const size = await this.database.first(sql<{ pages: string }>`
      SELECT pg_relation_size(format('%I.%I', ${table.schema}::text, ${table.name}::text)::regclass)
        / current_setting('block_size')::integer AS pages`)
    for (let end = PAGES_A_DELETE; end < Number(size?.pages); end += PAGES_A_DELETE) {
      signal.throwIfAborted()
      await this.transaction((transaction) =>
        transaction.rows(sql`
          DELETE FROM ${idOf(table)} WHERE chain = ${this.chain}
            AND ctid >= ${`(${end - PAGES_A_DELETE},0)`}::tid AND ctid < ${`(${end},0)`}::tid`),
      )
    }
  }

  private async transaction(work: (transaction: Transaction) => Promise<unknown>): Promise<void> {
    await this.database.transaction(
      work,
      `BEGIN; SET LOCAL lock_timeout = ${this.lockTimeoutMs}; SET LOCAL idle_in_transaction_session_timeout = '10s'`,
    )
  }

  /** Such a statement waits for older transactions and holds up no new one. It cannot run in a transaction. */
  private concurrently(statement: RawBuilder<unknown>): Promise<void> {
    return this.database.kysely.connection().execute(async (connection) => {
      const { rows } = await sql<{ lock_timeout: string }>`SHOW lock_timeout`.execute(connection)
      const limitTo = (time: unknown): Promise<unknown> =>
        sql`SELECT set_config('lock_timeout', ${time}, false)`.execute(connection)
      await limitTo(this.lockTimeoutMs)
      await statement.execute(connection).finally(() => limitTo(rows[0]?.lock_timeout))
    })
  }
}

/** `public` is shared with the user. Each table that shipgraph has there is history, or announces its changes. */
function tablesWithChain(session: Session): Promise<Table[]> {
  const history = PARTITIONED.filter(({ schema }) => schema === 'public').map(({ name }) => name)
  return session.rows(sql<Table>`
    SELECT nspname AS schema, relname AS name, relkind = 'p' AS "isPartitioned",
      nspname = 'internal' OR nspname = 'public' AND relname = ANY (${history}) OR c.oid IN (
        SELECT tgrelid FROM pg_trigger WHERE tgfoid = 'internal.announce()'::regprocedure) AS "isOurs"
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_attribute ON attrelid = c.oid
    WHERE nspname IN ('public', 'internal', 'app') AND relkind IN ('r', 'p') AND NOT relispartition
      AND attname = 'chain'
    ORDER BY nspname DESC, relname`)
}

/** They are found by name, since some may be detached already. Block ranges come before the parts that hold them. */
async function partitionsOf(session: Session, chain: string, tables: Table[]): Promise<Partition[]> {
  const all = await session.rows(sql<{ name: string; isRange: boolean; pending: boolean | null }>`
    SELECT relname AS name, relkind = 'r' AS "isRange", inhdetachpending AS pending
    FROM pg_class c LEFT JOIN pg_inherits ON inhrelid = c.oid
    WHERE relnamespace = 'partitions'::regnamespace AND relkind IN ('r', 'p') AND strpos(relname, ${chain}) > 0
    ORDER BY relkind DESC, relname`)
  return all.flatMap(({ name, isRange, pending }) => {
    // A chain may be called `main__1`, which is also how a range of `main` is named.
    const first = isRange ? Number(name.split('_').at(-1)) : undefined
    const root = tables.find((table) => table.isOurs && name === partitionName(table.name, chain, first))
    const isAttached = !isRange && pending !== null
    return root ? { name, first, root: isAttached ? root : undefined, isDetaching: !!pending } : []
  })
}
