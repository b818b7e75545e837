// An entry for '*' loads a contract's older rows only once a stored block shows that contract. So after a late start it
// is ready while it has nothing of the quiet ones, whose tables would look empty.
import { Refusal } from '../../runtime/refusal.js'
import type { Context } from '../api/context.js'
import { json } from '../api/schema.js'
import type { Stored, StoredEntry, WantedRows } from '../api/stored.js'

// at_block refuses a table that is not known exactly.
const PROBE = `query HyperionLoaded($block: Int!, $where: table_rows_bool_exp!) {
  table_rows(at_block: $block, where: $where, limit: 1) { row_key }
}`

export const QUIET_TOKENS = json.string('Present if the tokens of some contracts may be lacking, and says why.')

/** Refuses unless the table is whitelisted and ready, and its rows from before the first stored block are there. */
export async function requireLoaded(
  context: Context,
  wanted: WantedRows & { contract: string; table: string },
): Promise<void> {
  const stored = await context.stored()
  const entries = stored.requireState(wanted)
  if (entries.some(({ contract, isReady }) => contract !== '*' && isReady) || stored.reachesGenesis(entries)) return
  const { contract, table } = wanted
  const where = { chain: { _eq: context.chain }, contract: { _eq: contract }, table: { _eq: table } }
  try {
    await context.ask(PROBE, { block: stored.position.lastBlock, where })
  } catch (error) {
    if (!isRefusedAs(error, 'history-incomplete')) throw error
    throw new Refusal(
      'not-whitelisted',
      `'*' has not loaded the rows that ${contract} had before the first stored block: ` +
        `the whitelist needs the entry {chain: ${context.chain}, contract: '${contract}', tables: ['${table}']}`,
    )
  }
}

/** For an answer that spans all tokens, and so cannot name the one that it lacks. */
export function quietTokensMessage(stored: Stored, entries: StoredEntry[]): string | undefined {
  const wildcards = entries.filter(({ contract }) => contract === '*')
  if (wildcards.length === 0 || stored.reachesGenesis(wildcards)) return undefined
  return (
    'a token may be lacking if no stored block shows its contract: ' +
    "the whitelist needs an entry that names that contract, with tables: ['accounts']"
  )
}

/** Postgres carries the code of a refusal in its hint. */
export function isRefusedAs(error: unknown, reason: string): boolean {
  const { code, hint } = error as { code?: string; hint?: string }
  return code === reason || hint === reason
}
