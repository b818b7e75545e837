// Hyperion's routes of state and deltas. Those that ask the node are not here, since the API of the benchmark has none.
import { both, HOT, has, is, NOBODY, PAGE, page } from '../terms.mjs'
import { get } from './requests.mjs'

/** The recording has none of this, so these cases show that a long history is not searched for it. */
export const GOVERNANCE_ENTRIES = [
  { contract: 'eosio', actions: ['linkauth', 'unlinkauth'], tables: ['voters'] },
  { contract: 'eosio.msig', actions: ['*'], tables: ['*'] },
]

const listed =
  (path, field, usual) =>
  (query, expected = PAGE) =>
    get(`/v2/${path}`, { ...usual, ...query }, (answer) => answer[field].length, expected)

const deltas = listed('history/get_deltas', 'deltas', { limit: PAGE, track: false })
const tableState = listed('history/get_table_state', 'results', { limit: PAGE })
const tokens = listed('state/get_tokens', 'tokens')
const holders = listed('state/get_top_holders', 'holders', { limit: PAGE })
const proposals = listed('state/get_proposals', 'proposals')
const links = listed('state/get_links', 'links')
const counted = (query, count) => ({
  ...get('/v2/history/get_deltas', query, ({ total }) => total.value, count),
  counts: true,
})

const BALANCES = { code: 'eosio.token', table: 'accounts' }
const ORE = { code: 'ore.token', table: 'accounts' }
const minesOf = (user) => both(is(HOT, 'mine'), has('miner', user))

export const HYPERION_DELTAS = {
  'the newest': () => deltas({}),
  'the oldest': () => deltas({ sort: 'asc' }),
  'of a busy table': () => deltas(BALANCES),
  'of a quiet table': () => deltas({ code: 'eosio.token', table: 'stat' }, 11),
  'of a hot row, with its payer': () => deltas({ ...ORE, scope: HOT, payer: 'ore.token' }),
  "of a user's scope": ({ user, blocksWith }) => deltas({ ...ORE, scope: user }, page(blocksWith(minesOf(user)))),
  'of a scope that never appears': () => deltas({ ...ORE, scope: NOBODY }, 0),
  'that delete a row': () => deltas({ code: 'collectibles', table: 'assets', present: 0 }),
  'in a time range': ({ middle, middleEnd }) => deltas({ ...BALANCES, after: middle.time, before: middleEnd.time }),
  'with a total, of a busy table': () => counted({ ...BALANCES, track: 1000 }, 1000),
  'with a total, of a quiet table': () => counted({ code: 'eosio.token', table: 'stat' }, 11),
}

export const HYPERION_STATE = {
  'get_table_state, the first page': ({ late }) => tableState({ ...BALANCES, block_num: late.block }),
  'get_table_state, a later page': ({ late }) => tableState({ ...BALANCES, block_num: late.block, after_key: 'm-0' }),
  'get_table_state, within one large scope': ({ late, userKey }) =>
    tableState({ code: HOT, table: 'miners', block_num: late.block, after_key: `${HOT}-${userKey}`, limit: 2 }, 2),
  get_abi_snapshot: ({ middle }) =>
    get('/v2/history/get_abi_snapshot', { contract: HOT, block: middle.block }, ({ present }) => Number(present), 1),
  'get_tokens of a user': ({ user }) => tokens({ account: user }, 2),
  'get_tokens of nobody': () => tokens({ account: NOBODY }, 0),
  get_top_holders: () => holders({ contract: 'eosio.token' }),
  get_voters: () => listed('state/get_voters', 'voters')({ producer: NOBODY }, 0),
  get_proposals: () => proposals({}, 0),
  'get_proposals of an approver': ({ user }) => proposals({ account: user }, 0),
  'get_links of a hot account': () => links({ account: HOT }, 0),
  'get_links of a contract': () => links({ code: HOT }, 0),
}
