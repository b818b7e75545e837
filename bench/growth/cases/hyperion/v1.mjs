// The routes of /v1. A page is judged by the number of its first row, which shows that the right place was found.
import { HOT, isTransfer, NOBODY, PAGE } from '../terms.mjs'
import { post } from './requests.mjs'

const PATH = '/v1/history/get_actions'

const isReceivedBy = (account) => (one) => one.contract === account || one.notified.includes(account)

const rows = (request, expected) => post(PATH, request, ({ actions }) => actions.length, expected)

/** `posOf` is given the number of the account's rows. */
const pageAt =
  (accountOf, posOf, offset = 5) =>
  (history) => {
    const account_name = accountOf(history)
    const pos = Math.floor(posOf(history.count(isReceivedBy(account_name))))
    const seqOf = ({ actions }) => actions.at(offset > 0 ? 0 : -1).account_action_seq
    return post(PATH, { account_name, pos, offset }, seqOf, pos)
  }

const ofAccount = (title, accountOf) => ({
  [`${title}, the newest`]: (history) => rows({ account_name: accountOf(history), pos: -1, offset: -5 }, 5),
  [`${title}, the oldest`]: pageAt(accountOf, () => 0),
  [`${title}, in the middle`]: pageAt(accountOf, (count) => count * 0.43),
  [`${title}, back from the middle`]: pageAt(accountOf, (count) => count * 0.61, -5),
  [`${title}, a poller with three new rows`]: pageAt(accountOf, (count) => count - 3, 100),
  [`${title}, a poller with nothing new`]: (history) => {
    const account_name = accountOf(history)
    return rows({ account_name, pos: history.count(isReceivedBy(account_name)), offset: 100 }, 0)
  },
})

export const V1_ACTIONS = {
  ...ofAccount('a user', ({ user }) => user),
  ...ofAccount('a hot account', () => HOT),
  nobody: () => rows({ account_name: NOBODY, pos: 100, offset: PAGE }, 0),
  "a user's transfers": ({ user, count }) =>
    rows(
      { account_name: user, filter: 'eosio.token:transfer', pos: 2, offset: 1 },
      Math.min(
        1,
        count((one) => isTransfer(one) && isReceivedBy(user)(one)),
      ),
    ),
}

const transaction = (id) => post('/v1/history/get_transaction', { id }, ({ trx }) => trx.trx.actions.length, 1)

export const V1_OTHERS = {
  'an early transaction': ({ early }) => transaction(early.transaction),
  'a late transaction': ({ late }) => transaction(late.transaction),
  'a transaction by the start of its id': ({ middle }) => transaction(middle.transaction.slice(0, 16)),
  'a block': ({ middle }) =>
    post('/v1/trace_api/get_block', { block_num: middle.block }, ({ number }) => number, middle.block),
}
