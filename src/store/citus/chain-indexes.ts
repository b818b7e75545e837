// A distributed table has no part for a chain, so a chain's index is declared on the whole table. Chains that want the
// same shape share one. Its comment says by which name each of them knows it, and it goes with the last of those.

import { createHash } from 'node:crypto'
import { sql } from 'kysely'
import type { Database, Session } from '../database.js'
import { PARTITIONED_NAMES, type PartitionedTable } from '../partitions/partitions.js'
import { forgetSizes } from '../partitions/sizes.js'
import { alterHistory } from './alter-history.js'

interface Claim {
  chain: string
  name: string
}

interface SharedIndex {
  schema: string
  name: string
  claims: Claim[]
}

const PATTERN = '_mapped_[0-9a-f]{16}$'

function listShared(session: Session): Promise<SharedIndex[]> {
  return session.rows(sql<SharedIndex>`
    SELECT relnamespace::regnamespace::text AS schema, relname AS name,
      coalesce(obj_description(oid, 'pg_class'), '[]')::json AS claims
    FROM pg_index JOIN pg_class ON oid = indexrelid
    WHERE indrelid = ANY (${PARTITIONED_NAMES}::regclass[])
      AND relname ~ ${PATTERN}`)
}

/** The chain's names for its indexes, by default of all tables, each with the name that it has in the catalogue. */
export async function listChainIndexes(
  session: Session,
  chain: string,
  table?: PartitionedTable,
): Promise<{ name: string; index: string }[]> {
  return (await listShared(session))
    .filter(({ name }) => name.startsWith(table ?? ''))
    .flatMap(({ name: index, claims }) =>
      claims.filter((claim) => claim.chain === chain).map(({ name }) => ({ name, index })),
    )
}

/** Returns the name that it has in the catalogue. */
export async function declareChainIndex(
  database: Database,
  { schema, name: table }: { schema: string; name: string },
  claim: Claim,
  shape: string,
): Promise<string> {
  const name = `${table}_mapped_${createHash('sha256').update(shape).digest('hex').slice(0, 16)}`
  await alterHistory(database, async (transaction) => {
    await transaction.rows(
      sql`CREATE INDEX IF NOT EXISTS ${sql.id(name)} ON ONLY ${sql.id(schema, table)} ${sql.raw(shape)}`,
    )
    const others = (await listShared(transaction)).find((index) => index.name === name)?.claims ?? []
    await record(transaction, { schema, name, claims: [...without(others, claim), claim] })
  })
  return name
}

export async function dropChainIndex(database: Database, claim: Claim): Promise<void> {
  await alterHistory(database, async (transaction) => {
    for (const index of await listShared(transaction))
      await record(transaction, { ...index, claims: without(index.claims, claim) })
  })
  await forgetSizes(database, undefined)
}

const without = (claims: Claim[], { chain, name }: Claim): Claim[] =>
  claims.filter((claim) => claim.chain !== chain || claim.name !== name)

async function record(session: Session, { schema, name, claims }: SharedIndex): Promise<void> {
  const index = sql.id(schema, name)
  await session.rows(
    claims.length > 0 ? sql`COMMENT ON INDEX ${index} IS ${sql.lit(JSON.stringify(claims))}` : sql`DROP INDEX ${index}`,
  )
}
