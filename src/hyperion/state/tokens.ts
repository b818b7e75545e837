import { tableOf } from '../../whitelist/manifest.js'
import { hasScope, selectScopes } from '../../whitelist/selection.js'
import type { Context } from '../api/context.js'
import { integer, name, optional } from '../api/parameters.js'
import { defineRoute } from '../api/route.js'
import { json } from '../api/schema.js'
import type { StoredEntry } from '../api/stored.js'
import { type AccountsRow, BALANCE, tokenBalanceIn } from './balance.js'
import { QUIET_TOKENS, quietTokensMessage } from './loaded.js'

const QUERY = `query HyperionTokens($where: table_rows_bool_exp!) {
  table_rows(where: $where) { contract row_key data raw decode_error }
}`

export const TOKEN = json.object({ ...BALANCE, contract: json.string() })

/**
 * Refuses unless some token's balances are stored and ready: those of one owner, or else all. Gives a filter for the
 * rows, and a test of their contract, because the rows of a contract that has left the whitelist stay and go stale.
 */
export async function requireBalances(context: Context, owner?: string) {
  const stored = await context.stored()
  const wanted = { table: 'accounts', scope: owner }
  const entries = stored.requireState(wanted)
  const mayBeToken = ({ contract, tables }: StoredEntry): boolean =>
    contract === '*' ||
    tables.some((rule) => tableOf(rule).table === 'accounts') ||
    context.typedTable(contract, 'accounts') !== undefined
  // An entry for all the tables of a game holds no balances. The refusal then names the usual token.
  if (!entries.some(mayBeToken)) stored.requireState({ ...wanted, contract: 'eosio.token' })
  const contracts = entries.map(({ contract }) => contract)
  if (owner === undefined)
    for (const { contract } of entries.filter(mayBeToken)) stored.requireState({ ...wanted, contract, whole: true })
  return {
    message: quietTokensMessage(stored, entries),
    where: {
      chain: { _eq: context.chain },
      table: { _eq: 'accounts' },
      ...(!contracts.includes('*') && { contract: { _in: contracts } }),
    },
    isStored(contract: string, scope: string): boolean {
      const scopes = selectScopes(entries, contract, 'accounts')
      return scopes !== undefined && hasScope(scopes, scope)
    },
  }
}

/** By contract. Only here can a token be told from another table called `accounts`, so the list is read whole. */
export async function tokensOf(context: Context, account: string) {
  const { where, isStored, message } = await requireBalances(context, account)
  const { table_rows } = await context.ask<{ table_rows: (AccountsRow & { contract: string })[] }>(QUERY, {
    where: { ...where, scope: { _eq: account } },
  })
  const tokens = table_rows.flatMap((row) => {
    const balance = isStored(row.contract, account) && tokenBalanceIn(row)
    return balance ? { ...balance, contract: row.contract } : []
  })
  return { tokens, message }
}

export const getTokens = defineRoute({
  path: '/v2/state/get_tokens',
  methods: ['GET'],
  summary: "An account's balances",
  description: 'Its rows in the table accounts of every whitelisted token contract, zero balances too.',
  parameters: {
    account: { ...name('The owner.'), example: 'alice' },
    limit: optional(integer('How many tokens to give.', { cutTo: 1000 }), 50),
    skip: optional(integer('How many to pass over first.'), 0),
  },
  answer: json.object({ account: json.string(), tokens: json.array(TOKEN) }, { message: QUIET_TOKENS }),
  async handle({ account, limit, skip }, context) {
    const { tokens, message } = await tokensOf(context, account)
    return { account, tokens: tokens.slice(skip, skip + limit), message }
  },
})
