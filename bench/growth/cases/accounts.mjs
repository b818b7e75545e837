// The histories of accounts.
import {
  ACTION,
  actions,
  between,
  both,
  contains,
  either,
  eq,
  HOT,
  has,
  involves,
  isSignedBy,
  isTransfer,
  NEWEST,
  NOBODY,
  OLDEST,
  oneOf,
  PAGE,
  page,
  TRANSFER,
  transfers,
} from './terms.mjs'

const of = (account) => eq({ account })
const signedBy = (actor) => `authorization: {_contains: [{actor: "${actor}"}]}`
const notifies = (account) => `notified: {_contains: ["${account}"]}`

export const ACCOUNTS = {
  'a user': ({ user, count }) => actions(of(user), page(count(involves(user))), `limit: ${PAGE}`),
  'a user, with blocks and transactions': ({ user, count }) =>
    actions(
      of(user),
      page(count(involves(user))),
      NEWEST,
      `${ACTION} block { timestamp } transaction { cpu_usage_us }`,
    ),
  'a user, oldest first': ({ user, count }) => actions(of(user), page(count(involves(user))), OLDEST),
  'a user, by time': ({ user, count }) =>
    actions(of(user), page(count(involves(user))), `order_by: {timestamp: desc}, limit: ${PAGE}`),
  'a user, with a name': ({ user, count }) =>
    actions(`${of(user)}, ${TRANSFER}`, page(count(both(involves(user), isTransfer)))),
  'a user, with a quiet name': ({ user }) => actions(`${of(user)}, ${eq({ action: 'create' })}`, 0),
  "a user's typed transfers": ({ user, count }) => transfers(of(user), page(count(both(involves(user), isTransfer)))),
  'five users': ({ users }) => actions(oneOf('account', users.slice(0, 5))),
  'either of two users': ({ user, other, count }) =>
    actions(`_or: [{${of(user)}}, {${of(other)}}]`, page(count(either(involves(user), involves(other))))),
  'a user together with a hot account': ({ user, count }) =>
    actions(`_and: [{${of(HOT)}}, {${of(user)}}]`, page(count(both(involves(user), involves(HOT))))),
  nobody: () => actions(of(NOBODY), 0),
  'a hot account': () => actions(of(HOT)),
  'a hot account, the tenth page': () => actions(of(HOT), PAGE, `${NEWEST}, offset: 180`),
  'a hot account, a page in the middle': ({ middle }) =>
    actions(`${of(HOT)}, global_sequence: {_lt: "${middle.sequence}"}`),
  'a hot account, in a time range': ({ middle, middleEnd }) =>
    actions(`${of(HOT)}, ${between('timestamp', middle.time, middleEnd.time)}`),
  'a hot account, with a contract': () => actions(`${of(HOT)}, ${eq({ contract: 'ore.token' })}`),
  'a hot account, with a contract that never appears': () => actions(`${of(HOT)}, ${eq({ contract: 'eosio' })}`, 0),
  'a hot account, with a busy contract that it never meets': () =>
    actions(`${of(HOT)}, ${eq({ contract: 'collectibles' })}`, 0),
  'a hot account, with a quiet name': () => actions(`${of('eosio.token')}, ${eq({ action: 'issue' })}`),
  'a hot account, with a rare value': ({ nonce, count }) =>
    actions(`${of(HOT)}, ${contains('nonce', nonce)}`, page(count(has('nonce', nonce)))),
  'two hot accounts': () => actions(oneOf('account', [HOT, 'farming.game'])),
  'notified, a user': ({ user, count }) =>
    actions(notifies(user), page(count(({ notified }) => notified.includes(user)))),
  'notified, a hot account': () => actions(notifies(HOT)),
  'notified, nobody': () => actions(notifies(NOBODY), 0),
  'signed by a user': ({ user, count }) => actions(signedBy(user), page(count(isSignedBy(user)))),
  'signed by a user, with the permission': ({ user, count }) =>
    actions(
      `authorization: {_contains: [{actor: "${user}", permission: "active"}]}`,
      page(count(isSignedBy(user))),
      OLDEST,
    ),
  'signed by a hot account': () => actions(signedBy(HOT)),
  'signed by nobody': () => actions(signedBy(NOBODY), 0),
  'signed by or notified to a user': ({ user, count }) =>
    actions(`_or: [{${signedBy(user)}}, {${notifies(user)}}]`, page(count(involves(user)))),
}
