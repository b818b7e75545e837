import { sql } from 'kysely'
import type { Range } from '../../runtime/ranges.js'
import type { Session } from '../database.js'

export const CHANGES_CHANNEL = 'shipgraph'

/**
 * What a commit touched, or a part of that: one commit may be announced in several pieces.
 * Whatever none of its pieces names did not change.
 */
export interface Change {
  /** Absent: any chain. */
  chain?: string
  /** Relations in which any row may have changed. */
  relations?: string[]
  /** Actions added or removed, as contract and action. */
  actions?: [contract: string, action: string][]
  /** Scopes that changed in table_rows or table_deltas. A null list stands for any scope. */
  rows?: [contract: string, table: string, scopes: string[] | null][]
  /** Absent: anywhere. An edit by hand does not say, and nor does the indexer of version 0.1. */
  where?: ChangedBlocks
}

/** Where a commit's changes to its chain's history and rows lie. */
export interface ChangedBlocks {
  /** The blocks in which it added, replaced or removed rows of history. */
  written: Range
  /** Other blocks that it made irreversible. */
  finalized?: Range
  /** Set if a row of table_rows may have changed that has no delta in `written` now, as after a fork. */
  undoes?: boolean
}

export const CHAIN_DATA = ['blocks', 'transactions', 'actions', 'table_rows', 'table_deltas']

/** Named like a relation by a commit after which the janitor may have work. */
export const WAKE_JANITOR = 'milestone'

/** Named like a relation when an index has been built, which the GraphQL compiler may then count on. */
export const INDEX_BUILT = 'indexes'

// A NOTIFY payload must stay under 8,000 bytes, and a name takes at most 16 in JSON.
const NAMES_IN_A_PIECE = 450
const MOST_SCOPES_LISTED = 4000

/** Tells every listener about the change, if and when the transaction commits. */
export async function announce(transaction: Session, change: Change): Promise<void> {
  const payloads = split(change).map((piece) => JSON.stringify(piece))
  await transaction.rows(sql`SELECT pg_notify(${CHANGES_CHANNEL}, payload) FROM unnest(${payloads}::text[]) payload`)
}

function split({ chain, where, relations = [], actions = [], rows = [] }: Change): Change[] {
  let piece: Required<Omit<Change, 'chain' | 'where'>> = { relations, actions: [], rows: [] }
  const pieces = [piece]
  let names = relations.length
  const makeRoom = (count: number): void => {
    if (names + count > NAMES_IN_A_PIECE) {
      piece = { relations: [], actions: [], rows: [] }
      pieces.push(piece)
      names = 0
    }
    names += count
  }
  for (const action of actions) {
    makeRoom(3)
    piece.actions.push(action)
  }
  const listScopes = rows.reduce((count, [, , scopes]) => count + (scopes?.length ?? 0), 0) <= MOST_SCOPES_LISTED
  for (const [contract, table, scopes] of rows) {
    const listed = listScopes ? scopes : null
    for (let at = 0; at < (listed?.length ?? 1); at += NAMES_IN_A_PIECE - 3) {
      const some = listed?.slice(at, at + NAMES_IN_A_PIECE - 3) ?? null
      makeRoom(3 + (some?.length ?? 0))
      piece.rows.push([contract, table, some])
    }
  }
  return pieces.map((each) => ({ chain, where, ...each }))
}
