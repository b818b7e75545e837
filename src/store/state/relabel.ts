import { sql } from 'kysely'
import { labellerFor } from '../../whitelist/primary-key.js'
import { readWhitelist } from '../catalog/whitelist.js'
import { announce } from '../changes/changes.js'
import { Outdated } from '../commit/commit.js'
import type { Database, Session } from '../database.js'
import { writeLocked } from '../progress/progress.js'
import type { TableRow } from '../relations.js'
import type { RowRelation } from './table-rows.js'

const PAGE = 2000
type Labelled = Pick<TableRow, 'table' | 'scope' | 'row_key' | 'block_num' | 'primary_key' | 'data' | 'decode_error'>

export async function contractsToRelabel(session: Session, chain: string): Promise<string[]> {
  const rows = await session.kysely
    .selectFrom('internal.relabels')
    .select('contract')
    .where('chain', '=', chain)
    .execute()
  return rows.map(({ contract }) => contract)
}

/** Formats primary_key anew for all that is stored of a contract, after its mapping has changed. */
export async function relabel(database: Database, chain: string, contract: string, signal: AbortSignal): Promise<void> {
  const { version, mappings } = await readWhitelist(database, chain)
  const mapping = mappings.find((one) => one.contract === contract)
  const labellers = new Map(mapping?.tables.map(({ table }) => [table, labellerFor(mapping, table)]))
  const labelOf = (row: Labelled): string =>
    (row.decode_error ? undefined : labellers.get(row.table)?.(row.data, BigInt(row.row_key))) ?? row.row_key
  // table_rows is made from the others, so it comes last.
  for (const relation of [
    'public.table_deltas',
    'internal.folded_deltas',
    'internal.base_rows',
    'public.table_rows',
  ] as const) {
    for (let after: Labelled | undefined, more = true; more; more = after !== undefined) {
      if (signal.aborted) return
      after = await writeLocked(database, chain, async (transaction, progress): Promise<Labelled | undefined> => {
        if (progress.whitelist_version !== version) throw new Outdated('the whitelist has changed')
        const page = await readPage(transaction, relation, { chain, contract }, after)
        const changed = page
          .map((row) => ({ ...row, data: null, label: labelOf(row) }))
          .filter((row) => row.label !== row.primary_key)
        if (changed.length === 0) return page[PAGE - 1]
        await transaction.rows(sql`
          UPDATE ${sql.table(relation)} r SET primary_key = n.label
          FROM json_to_recordset(${JSON.stringify(changed)})
            n ("table" text, scope text, row_key numeric, block_num integer, label text)
          WHERE chain = ${chain} AND contract = ${contract}
            AND (r."table", r.scope, r.row_key, r.block_num) = (n."table", n.scope, n.row_key, n.block_num)`)
        await announce(transaction, { chain, relations: ['table_rows', 'table_deltas'] })
        return page[PAGE - 1]
      })
    }
  }
  await database.kysely
    .deleteFrom('internal.relabels')
    .where((eb) => eb.and({ chain, contract }))
    .where('whitelist_version', '<=', version)
    .execute()
}

function readPage(
  session: Session,
  relation: RowRelation,
  { chain, contract }: Pick<TableRow, 'chain' | 'contract'>,
  after: Labelled | undefined,
): Promise<Labelled[]> {
  const page = session.kysely
    .selectFrom(relation)
    .select(['table', 'scope', 'row_key', 'block_num', 'primary_key', 'data', 'decode_error'])
    .where((eb) => eb.and({ chain, contract }))
    .orderBy('contract')
    .orderBy('table')
    .orderBy('scope')
    .orderBy('row_key')
    .orderBy('block_num')
    .limit(PAGE)
  if (!after) return page.execute()
  return page
    .where((eb) =>
      eb(
        eb.refTuple('contract', 'table', 'scope', 'row_key', 'block_num'),
        '>',
        eb.tuple(contract, after.table, after.scope, after.row_key, after.block_num),
      ),
    )
    .execute()
}
