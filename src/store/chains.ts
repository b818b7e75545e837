import { sql } from 'kysely'
import { UsageError } from '../runtime/errors.js'
import type { Database, Session } from './database.js'
import { readProgress } from './progress.js'

export interface ChainRecord {
  name: string
  id: string
  rpcEndpoint: string
  partitionSize: number
}

export async function storedChainId(session: Session, name: string): Promise<string | undefined> {
  const row = await session.kysely
    .selectFrom('chains')
    .select('chain_id')
    .where('chain_name', '=', name)
    .executeTakeFirst()
  return row?.chain_id
}

/** Adds the chain to the database, or checks it against what is stored. */
export async function registerChain(
  database: Database,
  { name, id, rpcEndpoint, partitionSize }: ChainRecord,
): Promise<void> {
  await database.transaction(async (transaction) => {
    await transaction.rows(sql`
      INSERT INTO public.chains AS c (chain_name, chain_id, rpc_endpoint) VALUES (${name}, ${id}, ${rpcEndpoint})
      ON CONFLICT (chain_name) DO UPDATE SET rpc_endpoint = excluded.rpc_endpoint
      WHERE excluded.rpc_endpoint NOT IN ('', c.rpc_endpoint)`)
    const storedId = await storedChainId(transaction, name)
    if (storedId !== id) {
      throw new UsageError(
        `the database has the chain id ${storedId} for CHAIN_NAME=${name}, not ${id}: check CHAIN_ID and the node, or choose another CHAIN_NAME`,
      )
    }
    await transaction.rows(sql`
      INSERT INTO internal.progress (chain, partition_size) VALUES (${name}, ${partitionSize}) ON CONFLICT DO NOTHING`)
    await checkPartitionSize(transaction, name, partitionSize)
  })
}

async function checkPartitionSize(session: Session, name: string, partitionSize: number): Promise<void> {
  const { partition_size } = await readProgress(session, name)
  if (partition_size !== partitionSize) {
    throw new UsageError(
      `PARTITION_SIZE is ${partitionSize}, but ${name} is stored in partitions of ${partition_size}: set PARTITION_SIZE=${partition_size}, or use a new database`,
    )
  }
}
