// Fields for which a mapping asks for an index.
import { both, eq, has, is, listOf, NEWEST, NOBODY, PAGE, page } from './terms.mjs'

export const MAPPINGS = [
  { contract: 'eosio.token', tables: [{ table: 'accounts', indexes: ['balance.amount'] }] },
  { contract: 'collectibles', actions: [{ action: 'mint', indexes: ['owner', 'template_id'] }] },
]

const by = (path) => `order_by: {data: {${path}}}, limit: ${PAGE}`
const balances = listOf('rows_eosio_token__accounts', `limit: ${PAGE}`, 'scope data { balance { text } }')
const mints = listOf('actions_collectibles__mint', NEWEST, 'block_num data { owner template_id }')

export const INDEXED_ROWS = {
  'the largest balances': () => balances('', PAGE, by('balance: {amount: desc}')),
  'the largest balances, with nulls last': () => balances('', PAGE, by('balance: {amount: desc_nulls_last}')),
  'the smallest balances': () => balances('', PAGE, by('balance: {amount: asc}')),
  'balances above an amount': () => balances('data: {balance: {amount: {_gt: "1000000000"}}}', 0),
}

export const INDEXED_ACTIONS = {
  "an owner's mints": ({ owner, count }) =>
    mints(`data: {${eq({ owner })}}`, page(count(both(is('collectibles', 'mint'), has('owner', owner))))),
  'the mints of nobody': () => mints(`data: {${eq({ owner: NOBODY })}}`, 0),
  'mints above a number that none reaches': () => mints('data: {template_id: {_gt: 1000000000}}', 0),
  'mints above a number that all reach': () => mints('data: {template_id: {_gte: -1}}'),
  'mints by a number': () => mints('', PAGE, by('template_id: desc')),
  "a hot account's mints by a number": () => mints(eq({ account: 'collectibles' }), PAGE, by('template_id: desc')),
  'mints by a number, with nulls last': () => mints('', PAGE, by('template_id: desc_nulls_last')),
}
