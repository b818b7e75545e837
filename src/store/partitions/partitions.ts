import { type RawBuilder, sql } from 'kysely'
import { withoutDefaultGrants } from '../../postgres/grants.js'
import { isLockWait } from '../../postgres/migrations.js'
import { limitWaitsOnWorkers } from '../../postgres/worker-locks.js'
import { withAdvice } from '../../runtime/problems.js'
import type { Range } from '../../runtime/ranges.js'
import { isDistributed } from '../citus/layout.js'
import type { Database, Session } from '../database.js'

/** The tables that are partitioned by chain and then by block range. */
export const PARTITIONED = [
  { schema: 'public', name: 'blocks' },
  { schema: 'public', name: 'transactions' },
  { schema: 'internal', name: 'actions' },
  { schema: 'internal', name: 'account_blocks' },
  { schema: 'public', name: 'table_deltas' },
] as const

/** Their names in SQL. */
export const PARTITIONED_NAMES = PARTITIONED.map(({ schema, name }) => `${schema}.${name}`)

export type PartitionedTable = (typeof PARTITIONED)[number]['name']

/** The name, in the schema `partitions`, of a chain's part of a table, or of the block range that starts at `first`. */
export function partitionName(table: string, chain: string, first?: number): string {
  return first === undefined ? `${table}_${chain}` : `${table}_${chain}__${first}`
}

export function partitionId(table: string, chain: string, first?: number): RawBuilder<unknown> {
  return sql.id('partitions', partitionName(table, chain, first))
}

export function partitionStart(block: number, size: number): number {
  return block - ((block - 1) % size)
}

export function listPartitions(session: Session, chain: string): Promise<Range[]> {
  return session.kysely
    .selectFrom('internal.partitions')
    .select(['first_block as first', 'last_block as last'])
    .where('chain', '=', chain)
    .orderBy('first_block')
    .execute()
}

/**
 * Runs a statement that locks a partition against readers. It gives up soon, since others would queue behind it.
 * Before that, it may wait a little longer until a table has no writers.
 */
export async function runWithShortLockWait(
  database: Database,
  statement: RawBuilder<unknown>,
  withoutWriters?: RawBuilder<unknown>,
): Promise<void> {
  const lock = withoutWriters ? sql`SET LOCAL lock_timeout = '3s'; LOCK ${withoutWriters} IN SHARE MODE;` : sql``
  await database.transaction((transaction) =>
    transaction.rows(sql`${lock} SET LOCAL lock_timeout = '500ms'; ${statement}`),
  )
}

export const HIGHEST_BLOCK = 2 ** 31 - 2

const DEADLOCK = '40P01'

/** Makes a chain's partitions, each once. */
export class PartitionMaker {
  private readonly made = new Set<number>()

  constructor(
    private readonly database: Database,
    private readonly chain: string,
    readonly size: number,
  ) {}

  async ensure({ first, last }: Range): Promise<void> {
    for (let start = partitionStart(first, this.size); start <= Math.min(last, HIGHEST_BLOCK); start += this.size) {
      if (this.made.has(start)) continue
      const range = { first: start, last: Math.min(start + this.size - 1, HIGHEST_BLOCK) }
      // Citus may find a deadlock with the build of an index before that has given way.
      await this.make(range).catch((error) => (error.code === DEADLOCK ? this.make(range) : Promise.reject(error)))
      this.made.add(start)
    }
  }

  // CREATE TABLE ... PARTITION OF would lock the parent against readers. ATTACH does not.
  private async make({ first, last }: Range): Promise<void> {
    const { chain } = this
    await this.database.transaction(async (transaction) => {
      // Whoever needs one that is there does not queue behind those who wait to make another.
      const isLacking = await transaction.first(sql`
        SELECT pg_advisory_xact_lock(hashtext('shipgraph partitions'))
        WHERE NOT EXISTS (SELECT FROM internal.partitions WHERE chain = ${chain} AND first_block = ${first})`)
      if (!isLacking) return
      const isNew = await transaction.first(sql`
        INSERT INTO internal.partitions SELECT chain, ${first}, ${last} FROM internal.progress
        WHERE chain = ${chain} AND retained_floor <= ${last} ON CONFLICT DO NOTHING RETURNING chain`)
      if (!isNew) return
      // A conversion takes the same lock.
      const attach = (await isDistributed(transaction)) ? attachToRoots : attachToChain
      await withoutDefaultGrants(transaction, () => attach(transaction, chain, { first, last }))
    }, `BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10s'`)
  }
}

async function attachToChain(session: Session, chain: string, { first, last }: Range): Promise<void> {
  const hasChain = await session.first(sql`
    SELECT FROM pg_tables WHERE schemaname = 'partitions' AND tablename = ${partitionName('blocks', chain)}`)
  const statements = PARTITIONED.map(({ schema, name }) => {
    const [root, parent, leaf] = [sql.id(schema, name), partitionId(name, chain), partitionId(name, chain, first)]
    const forChain = sql`
      CREATE TABLE ${parent} (LIKE ${root} INCLUDING DEFAULTS) PARTITION BY RANGE (block_num);
      ALTER TABLE ${root} ATTACH PARTITION ${parent} FOR VALUES IN (${sql.lit(chain)});`
    return sql`${hasChain ? sql`` : forChain}
      CREATE TABLE ${leaf} (LIKE ${root} INCLUDING DEFAULTS);
      ALTER TABLE ${parent} ATTACH PARTITION ${leaf} FOR VALUES FROM (${sql.lit(first)}) TO (${sql.lit(last + 1)});`
  })
  await session.rows(sql`SET LOCAL lock_timeout = '5s'; ${sql.join(statements, sql``)}`)
}

const ATTACH_ADVICE = "a new partition waits for a shard's move, or a REINDEX or VACUUM on a worker: let that end"

/**
 * Citus allows one level of partitions, and passes on to the workers all the text that a statement came in. To attach
 * one, it locks the indexes of all the others against writers, shard after shard, and would deadlock with those. So
 * they are shut out on the coordinator first, but only after the wait for a shard's move, which may take hours.
 */
async function attachToRoots(session: Session, chain: string, { first, last }: Range): Promise<void> {
  await limitWaitsOnWorkers(session, 5000)
  const roots = sql.join(PARTITIONED.map(({ schema, name }) => sql`ONLY ${sql.id(schema, name)}`))
  const bound = (block: number): RawBuilder<unknown> => sql`(${sql.lit(chain)}, ${sql.lit(block)})`
  const statements = [
    sql`LOCK ${roots} IN SHARE UPDATE EXCLUSIVE MODE`,
    sql`LOCK ${roots} IN SHARE MODE`,
    ...PARTITIONED.flatMap(({ schema, name }) => {
      const [root, leaf] = [sql.id(schema, name), partitionId(name, chain, first)]
      return [
        sql`CREATE TABLE ${leaf} (LIKE ${root} INCLUDING DEFAULTS)`,
        sql`ALTER TABLE ${root} ATTACH PARTITION ${leaf} FOR VALUES FROM ${bound(first)} TO ${bound(last + 1)}`,
      ]
    }),
  ]
  try {
    for (const statement of statements) await session.rows(statement)
  } catch (error) {
    if (!isLockWait(error)) throw error
    throw withAdvice(error as Error, ATTACH_ADVICE)
  }
}
