import { type RawBuilder, sql } from 'kysely'
import { anyOf } from '../../postgres/any-of.js'
import type { Entry } from '../../whitelist/manifest.js'
import { Matcher } from '../../whitelist/matcher.js'
import { selectScopes } from '../../whitelist/selection.js'
import { announce, CHAIN_DATA } from '../changes/changes.js'
import type { Database, Session, Transaction } from '../database.js'
import { lockProgress, readSnapshot, write } from '../progress/progress.js'
import type { ActionRow } from '../relations.js'
import { fromHistory } from '../shards/on-shards.js'
import { inSelection, narrowLoads, ofTable } from '../state/state-loads.js'
import { ROW_RELATIONS, type RowRelation } from '../state/table-rows.js'
import { deleteEmptyTransactions, inRange, reindexAccounts } from './block-rows.js'

const PAGE = 5000
/** A start block says from when to fetch; it is no reason to delete. */
const ANY_BLOCK = Number.POSITIVE_INFINITY

/** Deletes the actions and rows that none of the entries wants, and says how many. */
export async function pruneUnlisted(database: Database, entries: Entry[], dryRun: boolean): Promise<string[]> {
  const lines: string[] = []
  for (const { chain_name: chain } of await database.kysely
    .selectFrom('public.chains')
    .select('chain_name')
    .execute()) {
    const ofChain = entries.filter((entry) => entry.chain === chain)
    const matcher = new Matcher(ofChain)
    for (const [contract, action] of await distinctPairs(database, chain, 'internal.actions', 'action')) {
      const count = await pruneActions(database, { chain, contract, action, matcher, dryRun })
      if (count > 0) lines.push(`delete ${count} actions ${contract}::${action} on ${chain}`)
    }
    if (!dryRun) await narrowLoads(database, chain, ofChain)
    for (const relation of [...ROW_RELATIONS, 'internal.deleted_rows'] as const) {
      for (const [contract, table] of await distinctPairs(database, chain, relation, 'table')) {
        const selection = selectScopes(ofChain, contract, table)
        if (selection?.only === null && selection.except.length === 0) continue
        const unwanted = sql<boolean>`
          ${ofTable(chain, { contract, table })} AND NOT ${selection ? inSelection(selection) : sql`false`}`
        const prune = (session: Session): Promise<number> => pruneRows(session, relation, unwanted, dryRun)
        const isHistory = relation === 'public.table_deltas' && !dryRun
        const count = await (isHistory ? changeHistory(database, chain, prune) : prune(database))
        if (count > 0 && relation.startsWith('public.')) {
          lines.push(`delete ${count} of ${relation.slice('public.'.length)} for ${contract} ${table} on ${chain}`)
        }
      }
    }
  }
  return lines
}

async function pruneRows(
  { kysely }: Session,
  relation: RowRelation | 'internal.deleted_rows',
  unwanted: RawBuilder<boolean>,
  dryRun: boolean,
): Promise<number> {
  if (dryRun) {
    const { count } = await kysely
      .selectFrom(relation)
      .select(({ fn }) => fn.countAll().as('count'))
      .where(unwanted)
      .executeTakeFirstOrThrow()
    return Number(count)
  }
  const { numDeletedRows } = await kysely.deleteFrom(relation).where(unwanted).executeTakeFirstOrThrow()
  return Number(numDeletedRows)
}

interface ActionsToPrune {
  chain: string
  contract: string
  action: string
  matcher: Matcher
  dryRun: boolean
}

async function pruneActions(
  database: Database,
  { chain, contract, action, matcher, dryRun }: ActionsToPrune,
): Promise<number> {
  let count = 0
  for (let after = '-1'; ; ) {
    const page = await database.kysely
      .selectFrom('public.actions')
      .select([
        'global_sequence',
        'block_num',
        'contract',
        'action',
        'authorization',
        'notified',
        'data',
        'decode_error',
      ])
      .where((row) => row.and({ chain, contract, action }))
      .where('global_sequence', '>', after)
      .orderBy('global_sequence')
      .limit(PAGE)
      .execute()
    const unwanted = page.filter(
      (row) => !matcher.matchesAction(row, ANY_BLOCK, () => (row.decode_error ? undefined : row.data)),
    )
    count += unwanted.length
    if (!dryRun) await deleteActions(database, chain, unwanted)
    const last = page[PAGE - 1]
    if (!last) return count
    after = last.global_sequence
  }
}

async function deleteActions(
  database: Database,
  chain: string,
  actions: Pick<ActionRow, 'global_sequence' | 'block_num'>[],
): Promise<void> {
  const [first, last] = [actions[0]?.block_num, actions.at(-1)?.block_num]
  if (first === undefined || last === undefined) return
  const sequences = actions.map((action) => action.global_sequence)
  await changeHistory(database, chain, async (transaction) => {
    await transaction.kysely
      .deleteFrom('internal.actions')
      .where(inRange(chain, { first, last }))
      .where('global_sequence', '=', anyOf(sequences))
      .execute()
    await deleteEmptyTransactions(transaction, chain, { first, last })
    await reindexAccounts(transaction, chain, { first, last })
  })
}

/** Only on shards does this need the chain's lock, which holds up the head. */
function changeHistory<Result>(
  database: Database,
  chain: string,
  change: (transaction: Transaction) => Promise<Result>,
): Promise<Result> {
  return write(database, async (transaction) => {
    if (transaction.isSharded) await lockProgress(transaction, chain)
    const result = await change(transaction)
    await announce(transaction, { chain, relations: CHAIN_DATA })
    return result
  })
}

/** Each contract and `column` in a relation, by hopping along the index that starts with them. */
async function distinctPairs(
  database: Database,
  chain: string,
  relation: string,
  column: string,
): Promise<[string, string][]> {
  const [table, name] = [sql.raw(relation), sql.id(column)]
  const pairs = sql`
    WITH RECURSIVE pairs (contract, name) AS (
      (SELECT contract, ${name} FROM ${table} WHERE chain = ${chain} ORDER BY 1, 2 LIMIT 1)
      UNION ALL
      SELECT following.* FROM pairs, LATERAL (
        SELECT r.contract, r.${name} FROM ${table} r
        WHERE r.chain = ${chain} AND (r.contract, r.${name}) > (pairs.contract, pairs.name) ORDER BY 1, 2 LIMIT 1
      ) following
    ) SELECT * FROM pairs`
  const isHistory = relation === 'internal.actions' || relation === 'public.table_deltas'
  const rows = await readSnapshot(database, (snapshot) =>
    snapshot.rows(sql<{ contract: string; name: string }>`
      SELECT DISTINCT contract COLLATE "C", name COLLATE "C"
      FROM (${isHistory ? fromHistory(snapshot, 'contract text, name text', pairs) : pairs}) pairs ORDER BY 1, 2`),
  )
  return rows.map(({ contract, name }) => [contract, name])
}
