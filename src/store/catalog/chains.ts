import { createHash } from 'node:crypto'
import { sql } from 'kysely'
import { UsageError } from '../../runtime/errors.js'
import type { Database, Session, Transaction } from '../database.js'
import { heldTasks } from '../progress/leases.js'
import { readProgress } from '../progress/progress.js'
import type { Row } from '../schema/schema.js'

export interface ChainRecord {
  name: string
  id: string
  rpcEndpoint: string
  partitionSize: number
}

/** A chain that the database knows of. One that is only `named` has a whitelist or was imported, and has no data. */
export interface KnownChain {
  name: string
  id: string | null
  state: 'named' | 'stored' | 'removing'
  firstBlock: number | null
  lastBlock: number | null
}

export function listChains(session: Session): Promise<KnownChain[]> {
  return session.rows(sql<KnownChain>`
    SELECT chain AS name, c.chain_id AS id, s.first_block AS "firstBlock", s.last_block AS "lastBlock",
      CASE WHEN r.chain IS NOT NULL THEN 'removing' WHEN s.chain IS NOT NULL THEN 'stored' ELSE 'named' END AS state
    FROM (SELECT chain FROM public.whitelists UNION SELECT chain FROM public.mappings) named
    FULL JOIN public.chains c USING (chain)
    FULL JOIN internal.removals r USING (chain)
    LEFT JOIN public.sync_status s USING (chain)
    ORDER BY chain COLLATE "C"`)
}

/** An idle janitor holds no lease, and nor does an indexer that waits for its node. */
export async function isBeingIndexed(session: Session, chain: string): Promise<boolean> {
  const process = await session.first(sql`
    SELECT FROM internal.processes JOIN pg_stat_activity ON application_name = name
    WHERE chain = ${chain} AND roles && '{indexer,janitor}'`)
  return process !== undefined || (await heldTasks(session, chain)).size > 0
}

/** What the names of the indexes that a chain's mappings ask for begin with. */
export const typedIndexPrefix = (chain: string): string =>
  `table_rows_typed_${createHash('sha256').update(chain).digest('hex').slice(0, 8)}_`

/** Keeps a chain from being added and removed at once, until the transaction ends. */
export async function lockChainName(transaction: Transaction, name: string): Promise<void> {
  await transaction.rows(sql`SELECT pg_advisory_xact_lock(hashtext('shipgraph chain ' || ${name}))`)
}

export async function storedChainId(session: Session, name: string): Promise<string | undefined> {
  const row = await session.kysely
    .selectFrom('public.chains')
    .select('chain_id')
    .where('chain_name', '=', name)
    .executeTakeFirst()
  return row?.chain_id
}

export async function isBeingRemoved(session: Session, name: string): Promise<boolean> {
  const removal = await session.kysely
    .selectFrom('internal.removals')
    .select('chain')
    .where('chain', '=', name)
    .executeTakeFirst()
  return removal !== undefined
}

/** Records a chain that has no data yet. One that is known already stays as it is. */
export async function addChainName(session: Session, chain: Omit<Row<'public.chains'>, 'chain'>): Promise<void> {
  await session.kysely
    .insertInto('public.chains')
    .values(chain)
    .onConflict((conflict) => conflict.doNothing())
    .execute()
}

/** Adds the chain to the database, or checks it against what is stored. */
export async function registerChain(
  database: Database,
  { name, id, rpcEndpoint, partitionSize }: ChainRecord,
): Promise<void> {
  await database.transaction(async (transaction) => {
    await lockChainName(transaction, name)
    if (await isBeingRemoved(transaction, name))
      throw new UsageError(`${name} is partly removed: run \`shipgraph chains remove ${name}\` to the end first`)
    await transaction.kysely
      .insertInto('public.chains')
      .values({ chain_name: name, chain_id: id, rpc_endpoint: rpcEndpoint })
      .onConflict((conflict) =>
        conflict
          .column('chain_name')
          .doUpdateSet({ rpc_endpoint: rpcEndpoint })
          .where('excluded.rpc_endpoint', '<>', '')
          .whereRef('excluded.rpc_endpoint', '<>', 'public.chains.rpc_endpoint'),
      )
      .execute()
    const storedId = await storedChainId(transaction, name)
    if (storedId !== id) {
      throw new UsageError(
        `the database has the chain id ${storedId} for CHAIN_NAME=${name}, not ${id}: ` +
          'check CHAIN_ID and the node, or choose another CHAIN_NAME',
      )
    }
    await transaction.kysely
      .insertInto('internal.progress')
      .values({ chain: name, partition_size: partitionSize })
      .onConflict((conflict) => conflict.doNothing())
      .execute()
    await checkPartitionSize(transaction, name, partitionSize)
  }, `BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10s'`)
}

async function checkPartitionSize(session: Session, name: string, partitionSize: number): Promise<void> {
  const { partition_size } = await readProgress(session, name)
  if (partition_size !== partitionSize) {
    throw new UsageError(
      `PARTITION_SIZE is ${partitionSize}, but ${name} is stored in partitions of ${partition_size}: ` +
        `set PARTITION_SIZE=${partition_size}, or use a new database`,
    )
  }
}
