import type { Context } from '../api/context.js'
import { badParameter, integer, name, optional, type Parameter, text } from '../api/parameters.js'
import { defineRoute } from '../api/route.js'
import { json } from '../api/schema.js'
import { type AccountsRow, BALANCE, type Balance, tokenBalanceIn } from './balance.js'
import { lastNameFirst, readUnsorted, sortableField } from './ranking.js'
import { requireBalances } from './tokens.js'

type HolderRow = AccountsRow & { contract: string; scope: string; block_num: number }
type Holder = Balance & { owner: string; contract: string; updated_on: number }

const FIELDS = 'contract scope row_key block_num raw decode_error'
const MOST_DECIMALS = 255

const symbolCode = (description: string): Parameter<string> => ({
  ...text(description),
  expects: 'a symbol of up to 7 letters, such as EOS',
  parse: (given) => /^(?:\d+,)?([a-z]{1,7})$/i.exec(given)?.[1]?.toUpperCase(),
})

function holderIn(row: HolderRow): Holder[] {
  const balance = tokenBalanceIn(row)
  return balance ? [{ owner: row.scope, ...balance, contract: row.contract, updated_on: row.block_num }] : []
}

async function sortedByPostgres(context: Context, field: string, symbol: string | undefined, page: object) {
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

async function sortedInMemory(context: Context, contract: string | undefined, symbol: string | undefined) {
  const { where, isStored } = contract
    ? { where: { chain: { _eq: context.chain }, contract: { _eq: contract }, table: { _eq: 'accounts' } } }
    : await requireBalances(context)
  const ofSymbol = { data: { _at: { path: ['$.balance'], text: { _like: `% ${symbol}` } } } }
  const rows = await readUnsorted<HolderRow>(
    context,
    `${FIELDS} data`,
    { ...where, ...(symbol && { _or: [ofSymbol, { decode_error: { _is_null: false } }] }) },
    contract
      ? `the whitelist needs the entry {chain: ${context.chain}, contract: '${contract}', tables: ['accounts']}, ` +
          'with an index on balance.amount in its mapping'
      : 'give a contract',
  )
  return rows
    .filter((row) => isStored?.(row.contract, row.scope) ?? true)
    .flatMap(holderIn)
    .filter((holder) => !symbol || holder.symbol === symbol)
    .sort((a, b) => b.amount - a.amount || compareExactly(b, a) || lastNameFirst(a.owner, b.owner))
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
    { contract: json.string(), symbol: json.string() },
  ),
  async handle({ contract, symbol, limit, skip }, context) {
    if (!contract && !symbol) throw badParameter('contract', 'or symbol is required')
    if (contract) (await context.stored()).requireState({ contract, table: 'accounts', whole: true })
    const field =
      contract && sortableField(context, contract, 'accounts', ['balance.text', 'balance.amount', 'balance.symbol'])
    const holders = field
      ? await sortedByPostgres(context, field, symbol, { limit, skip })
      : (await sortedInMemory(context, contract, symbol)).slice(skip, skip + limit)
    return { contract, symbol, holders }
  },
})
