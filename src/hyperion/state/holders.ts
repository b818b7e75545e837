import type { Context } from '../api/context.js'
import { badParameter, integer, name, optional, type Parameter, text } from '../api/parameters.js'
import { defineRoute } from '../api/route.js'
import { json } from '../api/schema.js'
import { type AccountsRow, BALANCE, type Balance, tokenBalanceIn } from './balance.js'
import { QUIET_TOKENS, requireLoaded } from './loaded.js'
import { lastNameFirst, readUnsorted, sortableField } from './ranking.js'
import { requireBalances } from './tokens.js'

type HolderRow = AccountsRow & { contract: string; scope: string; block_num: number }
type Holder = Balance & { owner: string; contract: string; updated_on: number }
type Page = { limit: number; skip: number }

const FIELDS = 'contract scope row_key block_num raw decode_error'
const MOST_DECIMALS = 255
const BATCH = 2000
const MOST_SKIPPED_IN_MEMORY = 10_000

const WALK = `query HyperionHoldersByKey($where: table_rows_bool_exp!, $batch: Int!) {
  table_rows(where: $where, order_by: [{scope: asc}, {row_key: asc}], limit: $batch) { ${FIELDS} data }
}`

const symbolCode = (description: string): Parameter<string> => ({
  ...text(description),
  expects: 'a symbol of up to 7 letters, such as EOS',
  parse: (given) => /^(?:\d+,)?([a-z]{1,7})$/i.exec(given)?.[1]?.toUpperCase(),
})

function holderIn(row: HolderRow): Holder[] {
  const balance = tokenBalanceIn(row)
  return balance ? [{ owner: row.scope, ...balance, contract: row.contract, updated_on: row.block_num }] : []
}

async function sortedByPostgres(context: Context, field: string, symbol: string | undefined, page: Page) {
  const query = `query HyperionHolders($chain: String!, $symbol: String_comparison_exp!, $limit: Int!, $skip: Int!) {
    rows: ${field}(
      where: {chain: {_eq: $chain}, data: {balance: {amount: {_is_null: false}, symbol: $symbol}}}
      order_by: {data: {balance: {amount: desc}}}, limit: $limit, offset: $skip
    ) { ${FIELDS} data { balance { text } } }
  }`
  const { rows } = await context.ask<{ rows: (HolderRow & { data: { balance: { text: string } } })[] }>(query, {
    chain: context.chain,
    symbol: symbol ? { _eq: symbol } : {},
    ...page,
  })
  return rows.flatMap((row) => holderIn({ ...row, data: { balance: row.data.balance.text } }))
}

const ofBalance = (test: object) => ({
  _or: [{ data: { _at: { path: ['$.balance'], ...test } } }, { decode_error: { _is_null: false } }],
})

const ofSymbol = (symbol: string | undefined) => (symbol ? ofBalance({ text: { _like: `% ${symbol}` } }) : {})

const ranked = (holders: Holder[], symbol: string | undefined): Holder[] =>
  holders
    .filter((holder) => !symbol || holder.symbol === symbol)
    .sort((a, b) => b.amount - a.amount || compareExactly(b, a) || lastNameFirst(a.owner, b.owner))

/**
 * Walks a table that has no typed field once, by key, and keeps only the largest holders. Each batch asks only for the
 * balances that could still be among them, so few batches are needed.
 */
async function largestByWalk(context: Context, contract: string, symbol: string | undefined, { limit, skip }: Page) {
  if (skip > MOST_SKIPPED_IN_MEMORY)
    throw badParameter('skip', `can be at most ${MOST_SKIPPED_IN_MEMORY} unless a whitelist entry names ${contract}`)
  const batch = Math.min(BATCH, context.settings.MAX_RESULT_ROWS)
  const ofTable = { chain: { _eq: context.chain }, contract: { _eq: contract }, table: { _eq: 'accounts' } }
  let largest: Holder[] = []
  let last: HolderRow | undefined
  do {
    const least = largest[skip + limit - 1]?.quantity.split(' ')[0]
    const where = {
      ...ofTable,
      ...(last && {
        scope: { _gte: last.scope },
        _or: [{ scope: { _gt: last.scope } }, { row_key: { _gt: last.row_key } }],
      }),
      _and: [ofSymbol(symbol), least ? ofBalance({ number: { _gte: least } }) : {}],
    }
    const { table_rows } = await context.ask<{ table_rows: HolderRow[] }>(WALK, { where, batch })
    largest = ranked([...largest, ...table_rows.flatMap(holderIn)], symbol).slice(0, skip + limit)
    last = table_rows[batch - 1]
  } while (last)
  return largest.slice(skip)
}

async function ofContract(context: Context, contract: string, symbol: string | undefined, page: Page) {
  await requireLoaded(context, { contract, table: 'accounts', whole: true })
  const field = sortableField(context, contract, 'accounts', ['balance.text', 'balance.amount', 'balance.symbol'])
  return field ? sortedByPostgres(context, field, symbol, page) : largestByWalk(context, contract, symbol, page)
}

async function ofAllContracts(context: Context, symbol: string, { limit, skip }: Page) {
  const { where, isStored, message } = await requireBalances(context)
  const wanted = { ...where, ...ofSymbol(symbol) }
  const rows = await readUnsorted<HolderRow>(context, `${FIELDS} data`, wanted, 'give a contract')
  const holders = rows.filter((row) => isStored(row.contract, row.scope)).flatMap(holderIn)
  return { holders: ranked(holders, symbol).slice(skip, skip + limit), message }
}

/** Two large balances can round to the same float. */
function compareExactly(a: Balance, b: Balance): number {
  const units = ({ quantity, precision }: Balance): bigint =>
    BigInt(quantity.replace(/\.| .*/g, '')) * 10n ** BigInt(MOST_DECIMALS - precision)
  return a.quantity === b.quantity ? 0 : Number(units(a) - units(b))
}

export const getTopHolders = defineRoute({
  path: '/v2/state/get_top_holders',
  methods: ['GET'],
  summary: "A token's holders, the largest first",
  description: 'Give a contract, a symbol or both. It needs every scope of the table accounts.',
  parameters: {
    contract: { ...optional(name("The token's contract.")), example: 'eosio.token' },
    symbol: { ...optional(symbolCode("The token's symbol.")), example: 'EOS' },
    limit: optional(integer('How many holders to give.', { cutTo: 1000 }), 50),
    skip: optional(integer('How many to pass over first.', { max: 1_000_000 }), 0),
  },
  answer: json.object(
    {
      holders: json.array(
        json.object({
          owner: json.string(),
          ...BALANCE,
          contract: json.string(),
          updated_on: json.integer('The block of its last change. For a row that was loaded over RPC, a later one.'),
        }),
      ),
    },
    { contract: json.string(), symbol: json.string(), message: QUIET_TOKENS },
  ),
  async handle({ contract, symbol, ...page }, context) {
    if (contract) return { contract, symbol, holders: await ofContract(context, contract, symbol, page) }
    if (!symbol) throw badParameter('contract', 'or symbol is required')
    return { symbol, ...(await ofAllContracts(context, symbol, page)) }
  },
})
