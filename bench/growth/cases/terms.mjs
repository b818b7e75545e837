// The words in which cases are written: parts of queries, and tests of the recording's actions.

export const PAGE = 20
export const NEWEST = `order_by: {global_sequence: desc}, limit: ${PAGE}`
export const OLDEST = `order_by: {global_sequence: asc}, limit: ${PAGE}`
export const ACTION = 'global_sequence block_num contract action data'
export const ROW = 'contract table scope primary_key block_num data'
export const TRANSFERS = 'actions_eosio_token__transfer'

/** This account is in half of all actions. The other is in none. */
export const [HOT, NOBODY] = ['mining.game', 'nobody.wam']

export const eq = (columns) =>
  Object.entries(columns)
    .map(([column, value]) => `${column}: {_eq: ${JSON.stringify(value)}}`)
    .join(', ')
export const oneOf = (column, values) => `${column}: {_in: ${JSON.stringify(values)}}`
export const between = (column, first, last) =>
  `${column}: {_gte: ${JSON.stringify(first)}, _lte: ${JSON.stringify(last)}}`
export const contains = (key, value) => `data: {_contains: {${key}: ${JSON.stringify(value)}}}`

/** `issue` and `create` occur only before the first lap. */
export const QUIET = eq({ contract: 'eosio.token', action: 'issue' })
export const TRANSFER = eq({ contract: 'eosio.token', action: 'transfer' })

export const isAny = () => true
export const is = (contract, action) => (one) => one.contract === contract && (!action || one.action === action)
export const isTransfer = is('eosio.token', 'transfer')
export const has = (key, value) => (one) => one.data[key] === value
export const isSignedBy = (account) => (one) => one.authorization.some(({ actor }) => actor === account)
export const involves = (account) => (one) =>
  one.contract === account || one.notified.includes(account) || isSignedBy(account)(one)
export const both = (first, second) => (one) => first(one) && second(one)
export const either = (first, second) => (one) => first(one) || second(one)

/** A number of rows that was counted in the recording. A case must not pass by being empty. */
export function some(count) {
  if (!(count > 0)) throw new Error('the recording has no row for this case')
  return count
}
export const page = (count) => Math.min(PAGE, some(count))

export const query = (field, expected) => ({ text: `{ ${field} }`, expected })

/** A list that is expected to have so many rows. */
export const listOf =
  (field, defaultOrder, defaultSelection) =>
  (where, expected = PAGE, order = defaultOrder, selection = defaultSelection) =>
    query(`${field}(where: {${where}}, ${order}) { ${selection} }`, expected)

export const actions = listOf('actions', NEWEST, ACTION)
export const transfers = listOf(TRANSFERS, NEWEST, 'block_num data { from to quantity { text } }')
