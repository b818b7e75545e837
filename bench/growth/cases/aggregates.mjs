// Counts, which are judged for each thousand rows counted, and extremes, which need one row.
import {
  between,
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
  PAGE,
  QUIET,
  query,
  some,
  TRANSFER,
  TRANSFERS,
} from './terms.mjs'

const countOf = (relation, where, expected, more = '') => ({
  ...query(`${relation}_aggregate(where: {${where}}) { aggregate { count ${more} } }`, expected),
  counts: true,
})
const extreme = (relation, where, figure, expected) =>
  query(`${relation}_aggregate(where: {${where}}) { aggregate { ${figure} } }`, expected)

export const AGGREGATES = {
  'all actions': ({ count }) => countOf('actions', '', count(isAny)),
  "a contract's actions": ({ count }) =>
    countOf('actions', eq({ contract: 'collectibles' }), count(is('collectibles'))),
  'a quiet name': ({ count }) => countOf('actions', QUIET, count(is('eosio.token', 'issue'))),
  'a quiet name with no contract': () => countOf('actions', eq({ action: 'create' }), 2),
  'a contract that never appears': () => countOf('actions', eq({ contract: 'eosio' }), 0),
  'a time range': ({ middle, middleEnd, count }) =>
    countOf('actions', between('timestamp', middle.time, middleEnd.time), count(isAny, middle.block, middleEnd.block)),
  'a name in a time range': ({ middle, middleEnd, count }) =>
    countOf(
      'actions',
      `${TRANSFER}, ${between('timestamp', middle.time, middleEnd.time)}`,
      count(isTransfer, middle.block, middleEnd.block),
    ),
  'a range of blocks': ({ middle, middleEnd, count }) =>
    countOf(
      'actions',
      between('block_num', middle.block, middleEnd.block),
      count(isAny, middle.block, middleEnd.block),
    ),
  'the children of an action': ({ middle }) => countOf('actions', eq({ parent: middle.sequence }), 2),
  'a rare value': ({ nonce, count }) => countOf('actions', contains('nonce', nonce), some(count(has('nonce', nonce)))),
  'a user': ({ user, count }) => countOf('actions', eq({ account: user }), some(count(involves(user)))),
  'a hot account': ({ count }) => countOf('actions', eq({ account: HOT }), count(involves(HOT))),
  'a hot account in a time range': ({ middle, middleEnd, count }) =>
    countOf(
      'actions',
      `${eq({ account: HOT })}, ${between('timestamp', middle.time, middleEnd.time)}`,
      count(involves(HOT), middle.block, middleEnd.block),
    ),
  'a hot account with a contract': ({ count }) =>
    countOf('actions', eq({ account: HOT, contract: 'ore.token' }), count(both(involves(HOT), is('ore.token')))),
  'a hot account with a quiet name': () => countOf('actions', eq({ account: 'eosio.token', action: 'create' }), 1),
  'notified, nobody': () => countOf('actions', `notified: {_contains: ["${NOBODY}"]}`, 0),
  'typed, by a rare memo': ({ memo, count }) =>
    countOf(TRANSFERS, `data: {${eq({ memo })}}`, some(count(has('memo', memo)))),
  'typed, the volume of a time range': ({ middle, middleEnd, count }) =>
    countOf(
      TRANSFERS,
      between('timestamp', middle.time, middleEnd.time),
      count(isTransfer, middle.block, middleEnd.block),
      'sum { data { quantity { amount } } }',
    ),
  'a page with its nodes': () =>
    query(`actions_aggregate(where: {${QUIET}}, ${NEWEST}) { aggregate { count } nodes { data } }`, PAGE),
  'the highest sequence': ({ head }) => extreme('actions', '', 'max { global_sequence }', head.sequence),
  'the first and last block of a name': () => extreme('actions', TRANSFER, 'min { block_num } max { block_num }', 35),
  'the last block of a quiet name': () => extreme('actions', eq({ action: 'issue' }), 'max { block_num }', 21),
  'the first and last time of a contract': () =>
    extreme('actions', eq({ contract: 'ore.token' }), 'min { block_num timestamp } max { timestamp }', 11),
  'the first and last block of a hot account': () =>
    extreme('actions', eq({ account: HOT }), 'min { block_num } max { block_num }', 35),
  'the highest block': ({ head }) => extreme('blocks', '', 'max { block_num timestamp }', head.block),
  'the blocks of a time range': ({ middle, middleEnd }) =>
    countOf('blocks', between('timestamp', middle.time, middleEnd.time), 10),
  'the transactions of a time range': ({ middle, middleEnd, count }) =>
    countOf(
      'transactions',
      `block: {${between('timestamp', middle.time, middleEnd.time)}}`,
      count(({ action_ordinal }) => action_ordinal === 1, middle.block, middleEnd.block),
    ),
  "a hot row's deltas in a range": ({ middle, middleEnd }) =>
    countOf(
      'table_deltas',
      `${eq({ contract: HOT, table: 'global' })}, ${between('block_num', middle.block, middleEnd.block)}`,
      10,
    ),
  "a quiet table's deltas": () => countOf('table_deltas', eq({ contract: 'eosio.token', table: 'stat' }), 11),
  "the last block of a table's deltas": () =>
    extreme('table_deltas', eq({ contract: 'eosio.token', table: 'stat' }), 'max { block_num }', 21),
  "a table's rows": () => countOf('table_rows', eq({ contract: 'eosio.token', table: 'accounts' }), 4001),
}
