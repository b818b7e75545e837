// Table rows, as they are and as they were.
import { contains, eq, HOT, listOf, NOBODY, oneOf, PAGE, query, ROW } from './terms.mjs'

const BALANCE = 'scope data { balance { text } }'
const BALANCES = eq({ contract: 'eosio.token', table: 'accounts' })
const FIRST = `limit: ${PAGE}`
const rows = listOf('table_rows', FIRST, ROW)
const balances = listOf('rows_eosio_token__accounts', FIRST, BALANCE)

export const ROWS = {
  'of a contract': () => rows(eq({ chain: 'l1', contract: 'collectibles' })),
  'of a table': () => rows(BALANCES),
  'of a table, the page after a scope': ({ user }) =>
    rows(`${BALANCES}, scope: {_lt: "${user}"}`, PAGE, `order_by: {scope: desc}, ${FIRST}`),
  'of a scope': ({ user }) => rows(`${BALANCES}, ${eq({ scope: user })}`, 1),
  'of a scope in two contracts': ({ user }) =>
    rows(
      `${oneOf('contract', ['eosio.token', 'ore.token'])}, ${oneOf('table', ['accounts'])}, ${eq({ scope: user })}`,
      2,
      '',
    ),
  'of a scope that never appears': () => rows(eq({ scope: NOBODY }), 0),
  'by primary_key, with no scope': ({ userKey }) =>
    rows(eq({ chain: 'l1', contract: HOT, table: 'miners', primary_key: userKey }), 1, ''),
  'by key': ({ userKey }) =>
    query(
      `table_rows_by_pk(chain: "l1", contract: "${HOT}", table: "miners", scope: "${HOT}", primary_key: "${userKey}") { data }`,
      1,
    ),
  'by data, with no limit': ({ user }) => rows(`${eq({ contract: HOT })}, ${contains('miner', user)}`, 1, ''),
  'by data, in any contract': ({ memo }) => rows(contains('memo', memo), 0, ''),
  'of a scope in any contract': ({ user }) => rows(eq({ scope: user }), 2, 'limit: 2'),
  'typed, by a name': ({ user }) =>
    query(`rows_mining_game__miners(where: {data: {${eq({ miner: user })}}}) { data { mined } }`, 1),
  'typed, of a scope': ({ user }) => balances(eq({ scope: user }), 1),
}

const at = ({ block }, more = FIRST) => `at_block: ${block}, ${more}`
const HOT_ROW = eq({ contract: 'ore.token', table: 'accounts', scope: HOT })

export const PAST_ROWS = {
  'a hot row': ({ late }) => rows(HOT_ROW, 1, at(late)),
  'a hot row, by row_key': ({ middle }) => rows(`${HOT_ROW}, ${eq({ row_key: '4543055' })}`, 1, at(middle)),
  'a hot row, long ago': ({ early }) => rows(HOT_ROW, 1, at(early)),
  'a table with one hot row': ({ late }) => rows(eq({ contract: HOT, table: 'global' }), 1, at(late)),
  'a row that has not changed for long': ({ late }) => rows(eq({ contract: 'ore.token', table: 'stat' }), 1, at(late)),
  "a user's balance": ({ user, late }) => rows(`${BALANCES}, ${eq({ scope: user })}`, 1, at(late)),
  "a user's balance, typed": ({ user, middle }) => balances(eq({ scope: user }), 1, at(middle)),
  "five users' balances": ({ users, late }) => rows(`${BALANCES}, ${oneOf('scope', users.slice(0, 5))}`, 5, at(late)),
  'a scope that never appears': ({ late }) => rows(`${BALANCES}, ${eq({ scope: NOBODY })}`, 0, at(late)),
  'a row by primary_key': ({ userKey, head }) =>
    rows(eq({ contract: HOT, table: 'miners', primary_key: userKey }), 1, at(head)),
  'twenty rows of a table': ({ late }) => rows(BALANCES, PAGE, at(late)),
  'twenty rows of a table, typed': ({ middle }) => balances('', PAGE, at(middle)),
  'twenty rows of a table, backwards': ({ late }) =>
    rows(BALANCES, PAGE, at(late, `order_by: {scope: desc}, ${FIRST}`)),
  'twenty rows of one large scope': ({ late }) =>
    rows(eq({ contract: HOT, table: 'miners', scope: HOT }), PAGE, at(late)),
  'twenty rows of a table with deletes': ({ late }) =>
    rows(eq({ contract: 'collectibles', table: 'assets' }), PAGE, at(late)),
  'twenty rows of a contract': ({ late }) => rows(eq({ contract: 'ore.token' }), PAGE, at(late)),
  'the page after a scope': ({ late }) => rows(`${BALANCES}, scope: {_gt: "m"}`, PAGE, at(late)),
}
