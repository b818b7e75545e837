import { sql } from 'kysely'
import { Ranges } from '../../runtime/ranges.js'
import type { Batch } from '../commit/batch.js'
import type { Database, Transaction } from '../database.js'
import { HIGHEST_BLOCK, listPartitions, partitionStart } from '../partitions/partitions.js'
import { write } from '../progress/progress.js'
import { awaitShards } from '../shards/marks.js'
import { fromHistory } from '../shards/on-shards.js'
import { inRange } from './block-rows.js'

const NAMED = [
  { relation: 'actions', table: 'internal.actions', column: 'action' },
  { relation: 'table_deltas', table: 'public.table_deltas', column: 'table' },
]

/** What each writer has listed for its last partitions. One whose commit fails writes no more. */
const listedBy = new WeakMap<object, { blocks: Ranges; names: Set<string> }>()

const ADD_BLOCKS = sql`
  ON CONFLICT (chain, relation, name, contract) DO UPDATE SET blocks = stored_names.blocks + excluded.blocks
  WHERE NOT stored_names.blocks @> excluded.blocks`

/** Adds the names of a batch to internal.stored_names. It needs the chain's lock. */
export async function listNames(
  transaction: Transaction,
  writer: { chain: string },
  batch: Batch,
  partitionSize: number,
): Promise<void> {
  const [first, last] = [batch.first, batch.last].map((block) => partitionStart(block, partitionSize)) as [
    number,
    number,
  ]
  const blocks = Ranges.span(first, Math.min(last + partitionSize - 1, HIGHEST_BLOCK))
  const before = listedBy.get(writer)
  const listed = before?.blocks.equals(blocks) ? before.names : new Set<string>()
  const rows = Object.entries({ actions: batch.actionNames, table_deltas: batch.tableNames })
    .flatMap(([relation, all]) =>
      [...all].flatMap(([contract, names]) => [...names].map((name) => [relation, name, contract])),
    )
    .filter((row) => !listed.has(row.join()))
    // In the janitor's order, so that neither waits for the other.
    .sort()
  if (rows.length === 0) return
  const columns = [0, 1, 2].map((index) => sql`${rows.map((row) => row[index])}::text[]`)
  await transaction.rows(sql`
    INSERT INTO internal.stored_names (chain, blocks, relation, name, contract)
    SELECT ${writer.chain}, ${blocks}::int4multirange, * FROM unnest(${sql.join(columns)}) ${ADD_BLOCKS}`)
  for (const row of rows) listed.add(row.join())
  listedBy.set(writer, { blocks, names: listed })
}

/** Lists any names that were stored in another way, with one look-up in each partition for each name. */
export async function listOlderNames(database: Database, chain: string, signal: AbortSignal): Promise<void> {
  // An edit that is yet to commit keeps its mark, and so is left for the next time.
  const begun = await database.first(sql`
    WITH edits AS (DELETE FROM internal.unlisted_edits WHERE chain = ${chain} RETURNING 1)
    UPDATE internal.progress SET names_listed = NULL
    WHERE chain = ${chain} AND (names_listed IS NOT TRUE OR EXISTS (SELECT FROM edits)) RETURNING chain`)
  if (!begun) return
  for (const partition of await listPartitions(database, chain)) {
    for (const { relation, table, column } of NAMED) {
      if (signal.aborted) return
      const names = sql`contract, ${sql.id(column)}`
      const rows = sql`SELECT ${names} FROM ${sql.raw(table)} WHERE ${inRange(chain, partition)}`
      const seen = sql`
        WITH RECURSIVE seen (seen_contract, name) AS (
          (${rows} ORDER BY 1, 2 LIMIT 1)
          UNION ALL
          SELECT following.* FROM seen, LATERAL (
            ${rows} AND (${names}) > (seen_contract, name) ORDER BY 1, 2 LIMIT 1
          ) following)
        TABLE seen`
      await write(database, async (transaction) => {
        await awaitShards(transaction, chain)
        await transaction.rows(sql`
          INSERT INTO internal.stored_names (chain, relation, blocks, contract, name)
          SELECT ${chain}, ${relation}, ${Ranges.of([partition])}::int4multirange, seen_contract, name
          FROM (${fromHistory(transaction, 'seen_contract text COLLATE "C", name text COLLATE "C"', seen)}) seen
          GROUP BY name, seen_contract ORDER BY name, seen_contract ${ADD_BLOCKS}`)
      })
    }
  }
  // An older release that wrote meanwhile has set it to false.
  await database.kysely
    .updateTable('internal.progress')
    .set({ names_listed: true })
    .where('chain', '=', chain)
    .where('names_listed', 'is', null)
    .execute()
}

/** The actions and tables of a contract that have ever been stored. */
export async function readStoredNames(
  database: Database,
  chain: string,
  contract: string,
): Promise<{ actions: string[]; tables: string[] }> {
  const rows = await database.rows(sql<{ relation: string; name: string }>`
    SELECT relation, name FROM internal.stored_names WHERE chain = ${chain} AND contract = ${contract}`)
  const namesIn = (relation: string): string[] =>
    rows.filter((row) => row.relation === relation).map(({ name }) => name)
  return { actions: namesIn('actions'), tables: namesIn('table_deltas') }
}
