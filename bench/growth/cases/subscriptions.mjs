// Streams and feeds that read the history, and subscriptions of all kinds that follow new blocks.
import {
  ACTION,
  both,
  contains,
  eq,
  HOT,
  has,
  involves,
  is,
  isAny,
  isTransfer,
  NEWEST,
  NOBODY,
  oneOf,
  PAGE,
  page,
  ROW,
  some,
  TRANSFER,
  TRANSFERS,
} from './terms.mjs'

const NOTHING = '_or: []'
const SELECTIONS = { actions: ACTION, table_deltas: ROW, blocks: 'block_num', transactions: 'transaction_id' }

const stream = (relation, where, cursor) =>
  `subscription { ${relation}_stream(where: {${where}}, batch_size: 100, cursor: {initial_value: {${cursor}}}) {
    ${SELECTIONS[relation]} } }`
const events = (start, actions, deltas = NOTHING) =>
  `subscription { events(${start} actions: {${actions}}, table_deltas: {${deltas}}) {
    type block_num actions { ${ACTION} } table_deltas { ${ROW} } } }`

const FROM_START = 'global_sequence: "0"'
const FROM_GENESIS = 'from_block: 1,'
const QUIET_TABLE = eq({ contract: 'eosio.token', table: 'stat' })
const reading = (text, expected) => ({ text, expected })

export const CATCHING_UP = {
  'a stream with no match': () => reading(stream('actions', contains('to', NOBODY), FROM_START), 0),
  'a stream of a contract that never appears': () =>
    reading(stream('actions', eq({ contract: 'eosio' }), FROM_START), 0),
  'a stream of nobody': () => reading(stream('actions', eq({ account: NOBODY }), FROM_START), 0),
  'a stream of a quiet name': () => reading(stream('actions', eq({ action: 'create' }), FROM_START), 2),
  'a stream of a quiet name, by block': () => reading(stream('actions', eq({ action: 'create' }), 'block_num: 0'), 2),
  'a stream of a quiet name, by time': () =>
    reading(stream('actions', eq({ action: 'create' }), 'timestamp: "2000-01-01"'), 2),
  'a stream of a rare value': ({ memo, count }) =>
    reading(stream('actions', contains('memo', memo), FROM_START), some(count(has('memo', memo)))),
  'a stream of the last transfers, by time': ({ late, count }) =>
    reading(
      stream('actions', `${TRANSFER}, block_num: {_lte: ${late.block + 5}}`, `timestamp: "${late.time}"`),
      count(isTransfer, late.block + 1, late.block + 5),
    ),
  'a stream of a quiet table': () => reading(stream('table_deltas', QUIET_TABLE, 'block_num: 0'), 11),
  'events with no match': () => reading(events(FROM_GENESIS, contains('to', NOBODY)), 0),
  'events of a contract that never appears': () =>
    reading(events(FROM_GENESIS, eq({ contract: 'eosio' }), eq({ contract: 'eosio' })), 0),
  'events of a quiet name': () => reading(events(FROM_GENESIS, eq({ action: 'create' })), 2),
  'events of nobody': () => reading(events(FROM_GENESIS, eq({ account: NOBODY })), 0),
  'events that notify nobody': () => reading(events(FROM_GENESIS, `notified: {_contains: ["${NOBODY}"]}`), 0),
  'events of a rare value': ({ memo, count }) =>
    reading(events(FROM_GENESIS, contains('memo', memo)), some(count(has('memo', memo)))),
  "events of a user's deposits": ({ user, count }) =>
    reading(
      events(FROM_GENESIS, `${TRANSFER}, ${contains('to', user)}`),
      some(count(both(isTransfer, has('to', user)))),
    ),
  'events of a quiet table': () => reading(events(FROM_GENESIS, NOTHING, QUIET_TABLE), 11),
  'events of a scope that never appears in a contract': () =>
    reading(events(FROM_GENESIS, NOTHING, eq({ contract: 'ore.token', scope: NOBODY })), 0),
}

/** Live queries, whose last results have so many rows together. */
const live = (fields, expected) => ({ texts: fields.map((field) => `subscription { ${field} }`), expected })
/** A stream or a feed, which gives so many rows while the new blocks come. */
const following = (text, expected) => ({ texts: [text], expected, accumulates: true })

const newest = (where) => `actions(where: {${where}}, ${NEWEST}) { ${ACTION} }`
const typed = (to) => `${TRANSFERS}(where: {data: {${eq({ to })}}}, ${NEWEST}) { block_num data { from } }`
/** The rows of a page for each value, once the new blocks have come. */
const pages = ({ count, coming }, values, matching) =>
  values.reduce((sum, value) => sum + page(count(matching(value), 1, coming[1])), 0)

export const FOLLOWING = {
  "the console's example": () => live([newest(eq({ chain: 'l1', contract: 'collectibles' }))], PAGE),
  'a quiet name of a busy contract': () =>
    live([newest(`${eq({ contract: 'eosio.token' })}, action: {_neq: "transfer"}`)], PAGE),
  'the newest actions, by time': () =>
    live([`actions(order_by: {timestamp: desc}, limit: ${PAGE}) { ${ACTION} }`], PAGE),
  'one subscriber by data': (history) =>
    live(
      [newest(contains('to', history.user))],
      pages(history, [history.user], (to) => has('to', to)),
    ),
  'two subscribers by data': (history) => {
    const users = history.users.slice(0, 2)
    return live(
      users.map((to) => newest(contains('to', to))),
      pages(history, users, (to) => has('to', to)),
    )
  },
  'two subscribers by data, a common value and none': () =>
    live(
      ['deposit', 'no such memo'].map((memo) => newest(contains('memo', memo))),
      PAGE,
    ),
  'two typed subscribers': (history) =>
    live(
      [history.user, NOBODY].map(typed),
      pages(history, [history.user], (to) => both(isTransfer, has('to', to))),
    ),
  'two accounts, a user and a hot one': (history) => {
    const accounts = [history.user, HOT]
    return live(
      accounts.map((account) => newest(eq({ account }))),
      pages(history, accounts, involves),
    )
  },
  'the count of a hot account since a block': ({ head, count, coming }) =>
    live(
      [`actions_aggregate(where: {${eq({ account: HOT })}, timestamp: {_gt: "${head.time}"}}) { aggregate { count } }`],
      count(involves(HOT), ...coming),
    ),
  "two users' rows, as ChainGraph's clients ask": ({ user }) =>
    live(
      [user, HOT].map(
        (scope) =>
          `table_rows(where: {${oneOf('contract', ['ore.token'])}, ${oneOf('table', ['accounts'])}, ${eq({ scope })}}) { ${ROW} }`,
      ),
      2,
    ),
  'two subscribers to rows by data': ({ user, other }) =>
    live(
      [user, other].map(
        (miner) => `table_rows(where: {${eq({ contract: HOT })}, ${contains('miner', miner)}}) { ${ROW} }`,
      ),
      2,
    ),
  "two subscribers to a row's deltas": () =>
    live(
      [HOT, NOBODY].map(
        (scope) =>
          `table_deltas(where: {${eq({ contract: 'ore.token', scope })}}, order_by: {block_num: desc}, limit: ${PAGE}) { ${ROW} }`,
      ),
      PAGE,
    ),
  'a stream from the start, with no match': () => following(stream('actions', contains('to', NOBODY), FROM_START), 0),
  'a stream from the start, by a filter with no index': () =>
    following(stream('actions', `${TRANSFER}, data: {_has_key: "absent"}`, FROM_START), 0),
  'a stream from the head': ({ head, count, coming }) =>
    following(
      stream('actions', eq({ contract: 'collectibles' }), `global_sequence: "${head.sequence}"`),
      count(is('collectibles'), ...coming),
    ),
  'a stream from the head, by time, with no match': ({ head }) =>
    following(stream('actions', `notified: {_contains: ["${NOBODY}"]}`, `timestamp: "${head.time}"`), 0),
  'a stream of deltas from the start, with no match': () =>
    following(stream('table_deltas', eq({ primary_key: '1' }), 'block_num: 0'), 0),
  'events of everything': ({ count, coming }) => following(events('', ''), count(isAny, ...coming)),
  'events with no match': () => following(events('', contains('to', NOBODY), eq({ scope: NOBODY })), 0),
}
