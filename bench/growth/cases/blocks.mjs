// Lists of blocks, transactions and deltas.
import {
  between,
  both,
  contains,
  eq,
  HOT,
  has,
  is,
  listOf,
  NOBODY,
  oneOf,
  PAGE,
  page,
  QUIET,
  query,
  ROW,
} from './terms.mjs'

const [LATEST, EARLIEST] = ['desc', 'asc'].map((direction) => `order_by: {block_num: ${direction}}, limit: ${PAGE}`)
const blocks = listOf('blocks', LATEST, 'block_num block_id timestamp irreversible')
const transactions = listOf('transactions', LATEST, 'transaction_id block_num cpu_usage_us')
const deltas = listOf('table_deltas', LATEST, `${ROW} present`)

export const BLOCKS = {
  'the newest': () => blocks(''),
  'the newest, by time': () => blocks('', PAGE, `order_by: {timestamp: desc}, limit: ${PAGE}`),
  'the last final one': () => blocks('irreversible: {_eq: true}', 1, 'order_by: {block_num: desc}, limit: 1'),
  'those that are not final': () => blocks('irreversible: {_eq: false}', 1, 'order_by: {block_num: asc}, limit: 1'),
  'by key': ({ middle }) => query(`blocks_by_pk(chain: "l1", block_num: ${middle.block}) { block_id }`, 1),
  'by id': ({ middle }) => blocks(eq({ block_id: middle.id }), 1),
  'the one at a time': ({ middle }) =>
    blocks(`timestamp: {_lte: "${middle.time}"}`, 1, 'order_by: {timestamp: desc}, limit: 1'),
  'in a time range': ({ middle, middleEnd }) => blocks(between('timestamp', middle.time, middleEnd.time), 10),
  'through their chain': () => query(`chains { chain_name blocks(${LATEST}) { block_num } }`, 1),
  'the newest transactions': () => transactions(''),
  'the newest transactions, with their actions': () =>
    transactions('', PAGE, LATEST, 'transaction_id block { timestamp } actions { action data }'),
  'the oldest transactions': () => transactions('', PAGE, `limit: ${PAGE}`),
  'transactions by time': () => transactions('', PAGE, `order_by: {block: {timestamp: desc}}, limit: ${PAGE}`),
  'a transaction by id': ({ middle }) => transactions(eq({ transaction_id: middle.transaction }), 1),
  'a transaction by key, with its actions': ({ middle }) =>
    query(
      `transactions_by_pk(chain: "l1", transaction_id: "${middle.transaction}") { actions { data children { data } } }`,
      1,
    ),
  'the transactions of a block': ({ middle }) => transactions(eq({ block_num: middle.block })),
  'transactions before a time': ({ early }) => transactions(`block: {timestamp: {_lt: "${early.time}"}}`),
  'transactions with a busy name': () => transactions(`actions: {${eq({ action: 'mint' })}}`),
  'transactions with a quiet name': () => transactions(`actions: {${QUIET}}`),
  'transactions of nobody': () => transactions(`actions: {${eq({ account: NOBODY })}}`, 0),
}

const HOT_ROW = eq({ contract: 'ore.token', table: 'accounts', scope: HOT })
const minesOf = (user) => both(is(HOT, 'mine'), has('miner', user))

export const DELTAS = {
  'the newest': () => deltas(''),
  'the oldest': () => deltas('', PAGE, `limit: ${PAGE}`),
  'the newest, with their blocks': () => deltas('', PAGE, LATEST, `${ROW} block { timestamp }`),
  'by time': () => deltas(HOT_ROW, PAGE, `order_by: {block: {timestamp: desc}}, limit: ${PAGE}`),
  'of one block': ({ middle }) => deltas(eq({ block_num: middle.block })),
  'before a time': ({ early }) => deltas(`block: {timestamp: {_lt: "${early.time}"}}`),
  'of a contract': () => deltas(eq({ contract: 'collectibles' })),
  'of a contract that never appears': () => deltas(eq({ contract: 'eosio' }), 0),
  'of a busy table': () => deltas(eq({ contract: 'eosio.token', table: 'accounts' })),
  'of a busy table, oldest first': () => deltas(eq({ contract: HOT, table: 'miners' }), PAGE, EARLIEST),
  'of a table with one hot row': () => deltas(eq({ contract: HOT, table: 'global' })),
  'of a quiet table': () => deltas(eq({ contract: 'eosio.token', table: 'stat' }), 11),
  'of a quiet table with no contract': () => deltas(eq({ table: 'stat' }), 12),
  'that delete a row': () => deltas(eq({ contract: 'collectibles', table: 'assets', present: false })),
  'of a hot row': () => deltas(`${HOT_ROW}, ${eq({ row_key: '4543055' })}`),
  'of a hot row, a page in the middle': ({ middleEnd }) =>
    deltas(`${HOT_ROW}, block_num: {_lte: ${middleEnd.block}}`, 10, 'order_by: {block_num: desc}, limit: 10'),
  "of a user's row": ({ user, userKey, blocksWith }) =>
    deltas(eq({ contract: HOT, table: 'miners', scope: HOT, row_key: userKey }), page(blocksWith(minesOf(user)))),
  "of a user's row, by primary_key": ({ user, userKey, blocksWith }) =>
    deltas(eq({ contract: HOT, table: 'miners', primary_key: userKey }), page(blocksWith(minesOf(user)))),
  'by a primary_key alone': ({ user, userKey, blocksWith }) =>
    deltas(
      eq({ primary_key: userKey }),
      page(blocksWith(minesOf(user)) + blocksWith(both(is('farming.game', 'mine'), has('miner', user)))),
    ),
  'by a primary_key that never appears': () =>
    deltas(eq({ contract: 'collectibles', table: 'assets', primary_key: '1' }), 0),
  "by a token's primary_key, which all rows share": () =>
    deltas(eq({ contract: 'eosio.token', table: 'accounts', primary_key: '5462355' })),
  "of a user's scope in a table": ({ user, blocksWith }) =>
    deltas(eq({ contract: 'ore.token', table: 'accounts', scope: user }), page(blocksWith(minesOf(user)))),
  "of a user's scope in a contract": ({ user, blocksWith }) =>
    deltas(eq({ contract: 'ore.token', scope: user }), page(blocksWith(minesOf(user)))),
  'of a scope that never appears in a contract': () => deltas(eq({ contract: 'ore.token', scope: NOBODY }), 0),
  'of two scopes': ({ user, other, blocksWith }) =>
    deltas(
      `${eq({ contract: 'ore.token', table: 'accounts' })}, ${oneOf('scope', [user, other])}`,
      page(blocksWith(minesOf(user)) + blocksWith(minesOf(other))),
    ),
  'by data, in a range of blocks': ({ middle, middleEnd }) =>
    deltas(`${contains('miner', NOBODY)}, ${between('block_num', middle.block, middleEnd.block)}`, 0),
  'by key': ({ middle }) =>
    query(
      `table_deltas_by_pk(chain: "l1", block_num: ${middle.block}, contract: "ore.token", table: "accounts", scope: "${HOT}", row_key: "4543055") { data }`,
      1,
    ),
}
