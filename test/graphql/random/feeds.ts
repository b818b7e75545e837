// Random streams and feeds, with all that each must give.
import { expect, vi } from 'vitest'
import { SOON } from '../../support/waiting.js'
import { columnsOf, described, shown } from './checks.js'
import { matching, sorted } from './evaluation.js'
import { type Requests, rootField } from './requests.js'

const CURSORS = {
  actions: ['global_sequence', 'global_sequence', 'block_num', 'timestamp'],
  blocks: ['block_num', 'timestamp'],
  transactions: ['block_num'],
  table_deltas: ['block_num'],
}

/** With `isLive`, the stream follows the first chain while that grows. So it ascends, and keeps to that chain. */
export function streamRequest(requests: Requests, [{ chain }], isLive = false) {
  const table = requests.pick([
    'actions',
    'actions',
    'actions',
    'actions',
    'table_deltas',
    'table_deltas',
    'blocks',
    'transactions',
  ])
  const field = rootField(table)
  const column = requests.pick(CURSORS[table])
  const filter = requests.where(field)
  const where = isLive ? { _and: [filter, { chain: { _eq: chain } }] } : filter
  const value = requests.value(column, requests.sample(field))
  const ordering = isLive || requests.chance(0.7) ? 'ASC' : 'DESC'
  const past = { [column]: { [ordering === 'ASC' ? '_gt' : '_lt']: value } }
  const rows = sorted(matching(requests.expected[table], { _and: [where, past] }), table, [
    [column, ordering.toLowerCase()],
  ])
  // A long stream has long batches, so that none takes many statements.
  const size = Math.ceil((rows.length + 1) / requests.pick([1, 2, 3, 9]))
  return {
    query: `subscription ($where: ${table}_bool_exp, $cursor: [${table}_stream_cursor_input]!) {
      ${table}_stream(where: $where, cursor: $cursor, batch_size: ${size}) { ${columnsOf(table)} } }`,
    variables: { where, cursor: [{ initial_value: { [column]: value }, ordering }] },
    expected: shown(table, rows),
    given: (results) => results.flatMap(({ data, errors }) => errors ?? data[`${table}_stream`]),
  }
}

/** It ends with the chain's last block, which comes by itself if nothing in it matches. */
export function eventsRequest(requests: Requests, chains) {
  const { chain, ranges } = requests.pick(chains)
  const [first, last] = ranges.at(-1)
  const from = first + Math.floor(requests.random() ** 2 * (last - first))
  const variables = {}
  const blocks = new Map()
  for (const table of ['actions', 'table_deltas']) {
    variables[table] = requests.chance(0.3) ? { _or: [] } : requests.where(rootField(table))
    const where = { chain: { _eq: chain }, block_num: { _gte: from }, _and: [variables[table]] }
    for (const row of sorted(matching(requests.expected[table], where), table, [])) {
      const { block_num } = row
      if (!blocks.has(block_num)) blocks.set(block_num, { block_num, actions: [], table_deltas: [] })
      blocks.get(block_num)[table].push(...shown(table, [row]))
    }
  }
  const end = blocks.has(last) ? [] : [{ block_num: last, actions: [], table_deltas: [] }]
  const isTold = (event) =>
    !event.actions || event.actions.length + event.table_deltas.length > 0 || event.block_num === last
  return {
    query: `subscription ($actions: actions_bool_exp, $table_deltas: table_deltas_bool_exp) {
      events(chain: "${chain}", from_block: ${from}, actions: $actions, table_deltas: $table_deltas) {
        block_num actions { ${columnsOf('actions')} } table_deltas { ${columnsOf('table_deltas')} } } }`,
    variables,
    expected: [...[...blocks.values()].sort((a, b) => a.block_num - b.block_num), ...end],
    given: (results) => results.flatMap(({ data, errors }) => errors ?? data.events).filter(isTold),
  }
}

/** Each is looked at again when all have ended, in case it gave too much. */
export async function expectReadToEnd(open) {
  const expectWhole = ({ query, variables, expected, given, seen }) =>
    expect(seen.failure ?? given(seen.results), described(query, variables)).toEqual(expected)
  for (const one of open) {
    const hasEnded = () => one.seen.failure || one.given(one.seen.results).length >= one.expected.length
    await vi.waitUntil(hasEnded, SOON).finally(() => expectWhole(one))
  }
  open.forEach(expectWhole)
  expect(open.filter(({ expected }) => expected.length > 1).length).toBeGreaterThan(open.length / 8)
}
