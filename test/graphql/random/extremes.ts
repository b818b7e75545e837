// Requests that random ones do not reach: empty lists, lists of thousands, and pages far beyond the last row.

const NEWEST = [['global_sequence', 'desc']]
const numbers = (count, step = 1) => Array.from({ length: count }, (_, index) => 1 + index * step)
const L1 = { chain: { _eq: 'l1' } }
const TRANSFER = { contract: { _eq: 'eosio.token' }, action: { _eq: 'transfer' } }

/** By name: the relation, and its filter and page. They are made from the expected rows. */
export const EXTREMES = {
  'no account, with a name': () => ['actions', { where: { account: { _in: [] }, ...TRANSFER } }],
  'no name, with an account': () => [
    'actions',
    { where: { ...TRANSFER, action: { _in: [] }, account: { _eq: 'eosio.token' } } },
  ],
  'an account under two negations': () => {
    const either = { _or: [{ account: { _eq: 'mining.game' } }, { contract: { _neq: 'eosio.token' } }] }
    return ['actions', { where: { _not: { _and: [either, { action: { _neq: 'issue' } }] } } }]
  },
  'every other block of 20,000': () => ['blocks', { where: { block_num: { _in: numbers(10_000, 2) } }, limit: 1000 }],
  'the actions of every other block': () => [
    'actions',
    { where: { block_num: { _in: numbers(10_000, 2) }, account: { _eq: 'eosio.token' } }, keys: NEWEST, limit: 5000 },
  ],
  'hundreds of names': () => {
    const names = numbers(400).map((one) => ({ contract: { _eq: `c${one}` }, action: { _eq: `a${one}` } }))
    return ['actions', { where: { _or: [...names, TRANSFER], account: { _eq: 'eosio.token' } } }]
  },
  'hundreds of keys': ({ actions }) => {
    const keys = actions.filter((_, index) => index % 7 === 0).slice(0, 100)
    const _or = keys.map(({ chain, global_sequence }) => ({
      chain: { _eq: chain },
      global_sequence: { _eq: global_sequence },
    }))
    return ['actions', { where: { _or }, limit: 1000 }]
  },
  'a limit of 0': () => ['actions', { where: TRANSFER, limit: 0, offset: 3 }],
  'the largest offset': () => ['actions', { where: TRANSFER, keys: NEWEST, offset: 2 ** 31 - 1 }],
  'the first ids': () => ['actions', { where: {}, keys: [['transaction_id', 'asc']], offset: 7 }],
  'the ids before one, in a chain': () => [
    'actions',
    { where: { transaction_id: { _lt: '8' }, chain: { _eq: 'twin' } }, keys: [['transaction_id', 'desc']] },
  ],
  'a narrow range of ids': () => ['actions', { where: { transaction_id: { _gte: '7A', _lt: '7c' } } }],
  'the highest ids': () => ['transactions', { where: { transaction_id: { _gt: 'f8' } } }],
  'a range of one id': ({ actions: [{ transaction_id: id }] }) => [
    'actions',
    { where: { transaction_id: { _gte: id, _lte: id } } },
  ],
  'a common label, in every table': ({ table_rows }) => {
    const { primary_key } = table_rows.find(({ table }) => table === 'accounts')
    return ['table_rows', { where: { primary_key: { _eq: primary_key } }, offset: 1 }]
  },
  'a label of several tables, backwards': ({ table_rows }) => {
    const labels = table_rows.filter(({ table }) => table === 'global').map(({ primary_key }) => primary_key)
    return ['table_rows', { where: { primary_key: { _eq: labels[0] } }, keys: [['contract', 'desc']], limit: 3 }]
  },
  'the largest transfers of a busy account': () => [
    'actions_eosio_token__transfer',
    {
      where: { ...L1, account: { _eq: 'eosio.token' } },
      keys: [['data.quantity.amount', 'desc_nulls_last']],
      limit: 3,
    },
  ],
  'the smallest transfers of a busy account': () => [
    'actions_eosio_token__transfer',
    { where: { ...L1, account: { _eq: 'mining.game' } }, keys: [['data.quantity.amount', 'asc']], limit: 5, offset: 2 },
  ],
}
