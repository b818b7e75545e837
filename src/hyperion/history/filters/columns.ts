// The keys that filter by something other than an action's data.

import { badParameter, id, LAST_BLOCK, name, type Parameter, parseTime, quoted } from '../../api/parameters.js'
import { anyOf, type Where } from '../where.js'
import { endsOf, type Field } from './values.js'

type Compare = (operators: Where) => Where
type Reader = Pick<Parameter<string>, 'parse' | 'expects'>
/** It is given the key as the client wrote it, for its errors. */
type Column = (key: string) => Field

const WHOLE_NUMBER = '\\d{1,20}'
const [NAME, ID] = [name(''), id('')]

const readAll = (key: string, { parse, expects }: Reader, texts: string[]): string[] =>
  texts.map((text) => {
    const value = parse(text)
    if (value === undefined) throw badParameter(key, `must be ${expects}, not ${quoted(text)}`)
    return value
  })

const plain =
  (reader: Reader, compare: Compare): Column =>
  (key) => ({ isOneOf: (texts) => compare({ _in: readAll(key, reader, texts) }) })

/** Each name is a condition of its own. */
const names =
  (has: (name: string) => Where): Column =>
  (key) => ({ isOneOf: (texts) => anyOf(readAll(key, NAME, texts).map(has)) })

const NUMBER: Reader = {
  expects: 'a whole number, or a range such as 10-20',
  parse: (text) => (new RegExp(`^${WHOLE_NUMBER}$`).test(text) ? String(BigInt(text)) : undefined),
}

function numbers(compare: Compare, operand: (digits: string) => unknown): Column {
  return (key) => ({
    isOneOf: (texts) => compare({ _in: readAll(key, NUMBER, texts).map(operand) }),
    inRange(text) {
      const ends = endsOf(text, WHOLE_NUMBER)?.map(operand)
      return ends && compare({ _gte: ends[0], _lte: ends[1] })
    },
  })
}

/** No stored integer is as large as the last that GraphQL takes, so that stands for any larger. */
const integers = (compare: Compare): Column => numbers(compare, (digits) => Math.min(Number(digits), LAST_BLOCK))

const TIME: Reader = { expects: 'a time such as 2024-01-11T23:17:15.000, or two with a hyphen', parse: parseTime }

const times: Column = (key) => ({
  ...plain(TIME, (timestamp) => ({ timestamp }))(key),
  keepsSpaces: true,
  inRange(text) {
    const ends = text.split(/-(?=\d{4}-\d\d-\d\d)/)
    const [_gte, _lte] = ends.length === 2 ? readAll(key, TIME, ends) : []
    return _gte ? { timestamp: { _gte, _lte } } : undefined
  },
})

/** Only a transaction's first action shows what it was billed. */
const billed = (column: string): Column =>
  integers((operators) => ({ action_ordinal: { _eq: 1 }, transaction: { [column]: operators } }))

/** The first release did not store it. But an action that has no parent has no creator either. */
function creatorOrdinal(operators: Where): Where {
  const takesZero = operators._gte === 0 || (operators._in as number[] | undefined)?.includes(0)
  const stored = { creator_action_ordinal: { ...operators, _is_null: false } }
  return takesZero ? anyOf([stored, { parent: { _eq: '0' } }]) : stored
}

const actor = names((actor) => ({ authorization: { _contains: [{ actor }] } }))

export const COLUMNS = new Map<string, Column>(
  Object.entries({
    'act.account': plain(NAME, (contract) => ({ contract })),
    'act.name': plain(NAME, (action) => ({ action })),
    'act.authorization.actor': actor,
    'act.authorization.permission': names((permission) => ({ authorization: { _contains: [{ permission }] } })),
    'receipts.receiver': names((by) => ({ received: { by } })),
    'receipts.auth_sequence.account': actor,
    'account_ram_deltas.account': names((account) => ({ account_ram_deltas: { _contains: [{ account }] } })),
    block_num: integers((block_num) => ({ block_num })),
    block_id: plain(ID, (block_id) => ({ block: { block_id } })),
    producer: plain(NAME, (producer) => ({ block: { producer } })),
    trx_id: plain(ID, (transaction_id) => ({ transaction_id })),
    global_sequence: numbers((global_sequence) => ({ global_sequence }), String),
    '@timestamp': times,
    action_ordinal: integers((action_ordinal) => ({ action_ordinal })),
    creator_action_ordinal: integers(creatorOrdinal),
    cpu_usage_us: billed('cpu_usage_us'),
    net_usage_words: billed('net_usage_words'),
  }),
)
