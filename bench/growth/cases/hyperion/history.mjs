// Hyperion's get_actions and get_transaction. A page and its total are judged apart, as lists and counts are.
import { both, HOT, has, involves, is, isAny, isSignedBy, isTransfer, NOBODY, PAGE, page, some } from '../terms.mjs'
import { get } from './requests.mjs'

const PATH = '/v2/history/get_actions'
const MOST_COUNTED = 10_000
const TRANSFER = 'eosio.token:transfer'

const actions = (query, expected = PAGE) =>
  get(PATH, { limit: PAGE, track: false, ...query }, ({ actions }) => actions.length, expected)

/** A request as clients send it, with the usual total. */
const counted = (query, count) => ({
  ...get(PATH, query, ({ total }) => total.value, Math.min(count, query.track ?? MOST_COUNTED)),
  counts: true,
})

const transaction = (query, expected) =>
  get('/v2/history/get_transaction', query, ({ actions }) => actions.length, expected)

const isTransferTo = (account) => (one) => one.action === 'transfer' && one.data.to === account
const isReceivedBy = (account) => (one) => one.contract === account || one.notified.includes(account)

export const HYPERION_ACTIONS = {
  'the newest': () => actions({}),
  'the oldest': () => actions({ sort: 'asc' }),
  'simple, with lib': () =>
    get(PATH, { simple: true, checkLib: true, track: false }, (answer) => answer.simple_actions.length, 10),
  'all but onblock': () => actions({ 'act.name': '!onblock' }),
  'none of the busy names': () => actions({ 'act.name': '!transfer,!mine,!logmine,!mint,!logmint,!logtransfer,!burn' }),
  'a quiet name': () => actions({ filter: 'eosio.token:issue' }),
  'a quiet name of any contract': () => actions({ filter: '*:create' }, 2),
  'two quiet names': () => actions({ filter: 'eosio.token:issue,ore.token:create' }),
  'a small contract': () => actions({ 'act.account': 'collectibles' }),
  'a user': ({ user, count }) => actions({ account: user }, page(count(involves(user)))),
  'a user, oldest first': ({ user, count }) => actions({ account: user, sort: 'asc' }, page(count(involves(user)))),
  "a user's transfers": ({ user, count }) =>
    actions({ account: user, filter: TRANSFER }, page(count(both(involves(user), isTransfer)))),
  nobody: () => actions({ account: NOBODY }, 0),
  'a hot account': () => actions({ account: HOT }),
  'a hot account, the tenth page': () => actions({ account: HOT, skip: 180 }),
  'a hot account, with a contract': () => actions({ account: HOT, filter: 'ore.token:*' }),
  'a hot account, with a contract that it never meets': () => actions({ account: HOT, filter: 'collectibles:*' }, 0),
  'a hot account, with a quiet name': () => actions({ account: 'eosio.token', 'act.name': 'issue' }),
  'a hot account, with a rare value': ({ nonce, count }) =>
    actions({ account: HOT, 'act.data.nonce': nonce }, page(count(has('nonce', nonce)))),
  'a hot account, paged by sequence': ({ middle }) =>
    actions({ account: HOT, global_sequence: `0-${middle.sequence}`, 'act.name': '!onblock' }),
  'a hot account, in a time range': ({ middle, middleEnd }) =>
    actions({ account: HOT, after: middle.time, before: middleEnd.time }),
  'paged by sequence': ({ early }) => actions({ global_sequence: `0-${early.sequence}` }),
  'before an early time': ({ early }) => actions({ before: early.time }),
  'after a late block, oldest first': ({ late }) => actions({ after: late.block, sort: 'asc', filter: TRANSFER }),
  'transfers to a user': ({ user, count }) => actions({ 'transfer.to': user }, page(count(isTransferTo(user)))),
  'transfers to nobody': () => actions({ 'transfer.to': NOBODY }, 0),
  'transfers from a hot account': () => actions({ 'transfer.from': HOT }),
  'transfers of a symbol and an amount': () => actions({ 'transfer.symbol': 'ORE', 'transfer.amount': '0-1000000' }),
  "a word in a user's memos, which never appears": ({ user, middle, middleEnd }) =>
    actions({ account: user, 'transfer.memo': 'absent', after: middle.block, before: middleEnd.block }, 0),
  'a rare memo': ({ memo, count }) => actions({ 'act.data.memo': memo }, page(count(has('memo', memo)))),
  'received by a user': ({ user, count }) => actions({ 'receipts.receiver': user }, page(count(isReceivedBy(user)))),
  'signed by a user': ({ user, count }) => actions({ 'act.authorization.actor': user }, page(count(isSignedBy(user)))),
  'of a transaction': ({ middle }) => actions({ trx_id: middle.transaction }, 3),
  'of a block, by its id': ({ early }) => actions({ block_id: early.id }),
  'the total of all': ({ count }) => counted({}, count(isAny)),
  'the total of all but onblock': ({ count }) => counted({ 'act.name': '!onblock' }, count(isAny)),
  'the total of a contract': ({ count }) => counted({ filter: 'mining.game:*' }, count(is('mining.game'))),
  'the total of a quiet name': ({ count }) =>
    counted(
      { filter: '*:issue' },
      count(({ action }) => action === 'issue'),
    ),
  'the total of a user': ({ user, count }) => counted({ account: user }, some(count(involves(user)))),
  'the total of a hot account': ({ count }) => counted({ account: HOT }, count(involves(HOT))),
  'the total of a hot account, with skip': ({ count }) => counted({ account: HOT, skip: 1000 }, count(involves(HOT))),
  'the total of a hot account, up to a time': ({ late, count }) =>
    counted({ account: HOT, before: late.time }, count(involves(HOT), 1, late.block)),
  'the total of a hot account with a contract': ({ count }) =>
    counted({ account: HOT, filter: 'ore.token:*' }, count(both(involves(HOT), is('ore.token')))),
  'a total that stops at a hundred': ({ count }) => counted({ filter: TRANSFER, track: 100 }, count(isTransfer)),
}

export const HYPERION_TRANSACTIONS = {
  'an old one': ({ early }) => transaction({ id: early.transaction }, 3),
  'with a hint': ({ middle }) => transaction({ id: middle.transaction, block_hint: middle.block }, 3),
  'an unknown one': () => transaction({ id: 'ab'.repeat(32) }, 0),
}
