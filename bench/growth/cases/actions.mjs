// Lists of actions. They ask for the newest twenty unless they say otherwise.
import {
  ACTION,
  actions,
  between,
  both,
  contains,
  either,
  eq,
  has,
  is,
  isAny,
  isTransfer,
  listOf,
  NEWEST,
  NOBODY,
  OLDEST,
  oneOf,
  PAGE,
  page,
  QUIET,
  query,
  some,
  TRANSFER,
  transfers,
} from './terms.mjs'

const by = (order) => `order_by: ${order}, limit: ${PAGE}`
const issues = listOf('actions_eosio_token__issue', NEWEST, 'block_num data { to quantity { text } }')
const RELATIVES = `${ACTION} block { timestamp irreversible } transaction { cpu_usage_us }`

const BY_NAME = {
  'the newest': () => actions(''),
  'the oldest': () => actions('', PAGE, OLDEST),
  'with no order': () => actions('', PAGE, `limit: ${PAGE}`),
  'the tenth page, by offset': () => actions('', PAGE, `${NEWEST}, offset: 180`),
  'with their blocks and transactions': () => actions('', PAGE, NEWEST, RELATIVES),
  'of a busy contract': () => actions(eq({ contract: 'mining.game' })),
  'of a small contract, on a chain': () => actions(eq({ chain: 'l1', contract: 'collectibles' })),
  'of a contract, oldest first': () => actions(eq({ contract: 'collectibles' }), PAGE, OLDEST),
  'of a contract that never appears': () => actions(eq({ contract: 'eosio' }), 0),
  'of two contracts': () => actions(oneOf('contract', ['collectibles', 'eosio'])),
  'of two contracts that never appear': () => actions(oneOf('contract', ['eosio', NOBODY]), 0),
  'of a contract, but for its busy action': () =>
    actions(`${eq({ contract: 'eosio.token' })}, action: {_neq: "transfer"}`),
  'of a contract, with _not': () =>
    actions(`${eq({ contract: 'ore.token' })}, _not: {${eq({ action: 'transfer' })}}`, 2),
  'of none of the busy names': () =>
    actions('action: {_nin: ["transfer", "mine", "logmine", "mint", "logmint", "logtransfer", "burn"]}'),
  'one name': () => actions(eq({ contract: 'collectibles', action: 'burn' })),
  'a quiet name': () => actions(QUIET),
  'a quiet name, the tenth page': () => actions(QUIET, PAGE, `${NEWEST}, offset: 180`),
  'a name with no contract': () => actions(eq({ action: 'transfer' })),
  'a quiet name with no contract': () => actions(eq({ action: 'issue' })),
  'a name that never appears': () => actions(eq({ action: 'claim' }), 0),
  'two quiet names': () => actions(oneOf('action', ['issue', 'create'])),
  'either of two quiet names': () => actions(`_or: [{${QUIET}}, {${eq({ contract: 'ore.token', action: 'create' })}}]`),
  'a quiet name, within _and': () =>
    actions(`_and: [{${eq({ contract: 'eosio.token' })}}, {${eq({ action: 'create' })}}]`, 1),
  'by a receiver that never appears': () => actions(eq({ receiver: 'eosio' }), 0),
  'by receiver and a quiet name': () => actions(eq({ receiver: 'ore.token', action: 'issue' }), 1),
  'the newest of each name of a contract': () =>
    actions(
      eq({ contract: 'eosio.token' }),
      3,
      'distinct_on: action, order_by: [{action: asc}, {global_sequence: desc}]',
    ),
  'one of each block': () =>
    actions(TRANSFER, PAGE, `distinct_on: block_num, ${by('[{block_num: desc}, {global_sequence: desc}]')}`),
}

const BY_ORDER = {
  'by block': () => actions('', PAGE, by('{block_num: desc}')),
  'one name, by block': () => actions(eq({ contract: 'collectibles', action: 'burn' }), PAGE, by('{block_num: desc}')),
  'a quiet name, by block': () => actions(QUIET, PAGE, by('{block_num: desc}')),
  'by block, and within it in order': () => actions(TRANSFER, PAGE, by('[{block_num: desc}, {global_sequence: asc}]')),
  'by block and ordinal': () => actions(QUIET, PAGE, by('[{block_num: desc}, {action_ordinal: asc}]')),
  'by time': () => actions('', PAGE, by('{timestamp: desc}')),
  'by time, oldest first': () => actions(TRANSFER, PAGE, by('{timestamp: asc}')),
  'by time, with nulls last': () => actions(TRANSFER, PAGE, by('{timestamp: desc_nulls_last}')),
  'a quiet name, by time': () => actions(QUIET, PAGE, by('{timestamp: desc}')),
  "by their block's time": () => actions(TRANSFER, PAGE, by('{block: {timestamp: desc}}')),
  "by their block's number": () => actions('', PAGE, by('{block: {block_num: desc}}')),
  "by their transaction's block": () => actions(TRANSFER, PAGE, by('{transaction: {block_num: desc}}')),
}

const BY_PLACE = {
  'a page in the middle': ({ middle }) => actions(`global_sequence: {_lt: "${middle.sequence}"}`),
  'a page in the middle, oldest first': ({ middle }) =>
    actions(`${TRANSFER}, global_sequence: {_gt: "${middle.sequence}"}`, PAGE, OLDEST),
  'past the end of a quiet name': ({ early }) =>
    actions(`${QUIET}, global_sequence: {_gt: "${early.sequence}"}`, 0, OLDEST),
  'by sequence': ({ middle }) => actions(eq({ global_sequence: middle.sequence }), 1),
  'by three sequences': ({ early, middleEnd, head }) =>
    actions(oneOf('global_sequence', [early.sequence, middleEnd.sequence, head.sequence]), 3),
  'by key': ({ middle }) =>
    query(`actions_by_pk(chain: "l1", global_sequence: "${middle.sequence}") { ${RELATIVES} }`, 1),
  'of one block': ({ middle, count }) =>
    actions(
      eq({ block_num: middle.block }),
      count(isAny, middle.block, middle.block),
      'order_by: {global_sequence: asc}',
    ),
  'of two blocks far apart': ({ early, late }) => actions(oneOf('block_num', [early.block, late.block]), PAGE, OLDEST),
  'up to an early block': ({ early }) => actions(`block_num: {_lte: ${early.block}}`),
  'from a late block, oldest first': ({ late }) => actions(`block_num: {_gte: ${late.block}}`, PAGE, OLDEST),
  'in a time range': ({ middle, middleEnd }) => actions(between('timestamp', middle.time, middleEnd.time)),
  'of a name in a time range, by time': ({ middle, middleEnd }) =>
    actions(`${TRANSFER}, ${between('timestamp', middle.time, middleEnd.time)}`, PAGE, by('{timestamp: asc}')),
  'before an early time': ({ early }) => actions(`timestamp: {_lt: "${early.time}"}`),
  'since a late time, oldest first': ({ late }) => actions(`timestamp: {_gte: "${late.time}"}`, PAGE, OLDEST),
  'at one time': ({ middle }) => actions(eq({ timestamp: middle.time })),
  'in the future': () => actions('timestamp: {_gt: "2100-01-01"}', 0),
  'in either of two ranges': ({ early, middle }) =>
    actions(`_or: [{block_num: {_lt: ${early.block}}}, {${eq({ timestamp: middle.time })}}]`),
  "by their block's time range": ({ early }) => actions(`block: {timestamp: {_lte: "${early.time}"}}`),
  "by their block's id": ({ early }) => actions(`block: {${eq({ block_id: early.id })}}`),
  'that are final': () => actions(`${TRANSFER}, block: {irreversible: {_eq: true}}`),
  'that are not final, of a quiet name': () => actions(`${QUIET}, block: {irreversible: {_eq: false}}`, 0),
  "all of their transactions' blocks, with a large limit": ({ late, count }) =>
    actions(
      `transaction: {${between('block_num', late.block, late.block + 1)}}`,
      count(isAny, late.block, late.block + 1),
      'order_by: {transaction: {block_num: desc}}, limit: 10000',
    ),
  "by their transaction's block range": ({ early }) =>
    actions(`transaction: {block_num: {_lte: ${early.block}}}`, PAGE, by('{transaction: {block_num: desc}}')),
}

// The sampled transaction has a mine, and under it a transfer and a logmine.
const BY_FAMILY = {
  'of a transaction': ({ middle }) => actions(eq({ transaction_id: middle.transaction }), 3, OLDEST),
  'of two transactions': ({ early, late }) =>
    actions(oneOf('transaction_id', [early.transaction, late.transaction]), 6),
  "by the start of their transaction's id": ({ middle }) =>
    actions(`transaction_id: {_like: "${middle.transaction.slice(0, 60)}%"}`, 3),
  "by a range of their transaction's id": ({ middle }) =>
    actions(between('transaction_id', middle.transaction.slice(0, 60), middle.transaction), 3),
  "in the order of their transaction's id": () => actions('', PAGE, `order_by: {transaction_id: asc}, limit: ${PAGE}`),
  'of a transaction that is not stored': () => actions(eq({ transaction_id: 'ab'.repeat(32) }), 0),
  'through their transaction': ({ middle }) =>
    actions(`transaction: {${eq({ transaction_id: middle.transaction })}}`, 3),
  'by parent': ({ middle }) => actions(eq({ parent: middle.sequence }), 2),
  'by two parents': ({ early, late }) => actions(oneOf('parent', [early.sequence, late.sequence]), 4, OLDEST),
  'with no parent': () => actions(eq({ parent: '0' })),
  'through their parent': ({ middle }) => actions(`parent_action: {${eq({ global_sequence: middle.sequence })}}`, 2),
  "by their parent's name": () => actions(`parent_action: {${eq({ contract: 'collectibles', action: 'mint' })}}`),
  "by their parent's quiet name": () =>
    actions(`parent_action: {${eq({ contract: 'ore.token', action: 'create' })}}`, 0),
  "by their children's name": () => actions(`children: {${eq({ action: 'logmint' })}}`),
  "by their children's data": ({ nonce, count }) =>
    actions(
      `children: {${contains('nonce', nonce)}}`,
      page(count(both(is('mining.game', 'logmine'), has('nonce', nonce)))),
    ),
  'with children and parents': () =>
    actions(eq({ contract: 'mining.game' }), PAGE, NEWEST, 'action children { action data } parent_action { action }'),
}

const BY_DATA = {
  'by a common value': () => actions(contains('memo', 'deposit')),
  'by a rare value': ({ nonce, count }) => actions(contains('nonce', nonce), page(count(has('nonce', nonce)))),
  'by a value that was common long ago': () => actions(contains('quantity', '10000.0000 SYS')),
  'by a value that never appears': () => actions(contains('to', NOBODY), 0),
  'by a value, oldest first': ({ user, count }) => actions(contains('to', user), page(count(has('to', user))), OLDEST),
  'transfers to a user': ({ user, count }) =>
    actions(`${TRANSFER}, ${contains('to', user)}`, page(count(both(isTransfer, has('to', user))))),
  'transfers to or from a user': ({ user, count }) =>
    actions(
      `${TRANSFER}, _or: [{${contains('to', user)}}, {${contains('from', user)}}]`,
      page(count(both(isTransfer, either(has('to', user), has('from', user))))),
    ),
  'a common value under a quiet name': () => actions(`${eq({ action: 'create' })}, ${contains('memo', '')}`, 0),
  "ChainGraph's, by data and through the transaction": ({ memo, count }) => ({
    text: `query ($v1: actions_bool_exp, $v2: [actions_order_by!]) {
      actions(where: $v1, order_by: $v2, limit: 10000) { ${ACTION} transaction { block_num } } }`,
    variables: {
      v1: { data: { _contains: { memo } }, transaction: { block_num: { _gt: 10 } } },
      v2: [{ transaction: { block_num: 'desc' } }],
    },
    expected: some(count(has('memo', memo))),
  }),
  'typed, the newest': () => transfers(''),
  'typed, a quiet name': () => issues(''),
  'typed, to a user': ({ user, count }) =>
    transfers(`data: {${eq({ to: user })}}`, page(count(both(isTransfer, has('to', user))))),
  'typed, to nobody': () => transfers(`data: {${eq({ to: NOBODY })}}`, 0),
  'typed, to one of two users': ({ user, other, count }) =>
    transfers(
      `data: {${oneOf('to', [user, other])}}`,
      page(count(both(isTransfer, either(has('to', user), has('to', other))))),
    ),
  'typed, to or from a user': ({ user, count }) =>
    transfers(
      `data: {_or: [{${eq({ to: user })}}, {${eq({ from: user })}}]}`,
      page(count(both(isTransfer, either(has('to', user), has('from', user))))),
    ),
  'typed, by a rare memo': ({ memo, count }) => transfers(`data: {${eq({ memo })}}`, page(count(has('memo', memo)))),
  "typed, by an asset's text": () => transfers(`data: {quantity: {${eq({ text: '12345.6789 SYS' })}}}`, 0),
  'typed, by an id of 64 bits': () =>
    query(`actions_collectibles__burn(where: {data: {${eq({ asset_id: '1' })}}}, ${NEWEST}) { block_num }`, 0),
  'typed, above a small amount': () => transfers('data: {quantity: {amount: {_gt: "0.5"}}}'),
  'typed, in a time range': ({ early }) =>
    transfers(`timestamp: {_lte: "${early.time}"}`, PAGE, by('{timestamp: desc}')),
}

export const ACTIONS = { ...BY_NAME, ...BY_ORDER, ...BY_PLACE, ...BY_FAMILY, ...BY_DATA }
