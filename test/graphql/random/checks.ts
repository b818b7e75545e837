// Asks random queries, and holds each answer to the evaluation in memory.
import { expect } from 'vitest'
import { post } from '../../support/clients.js'
import { stateAt } from './chains.js'
import { extreme, IDENTITY, listed, matching } from './evaluation.js'
import { nested, type Requests, rootField, SEED } from './requests.js'

/** A multiplier of the number of queries, for a longer search by hand. */
export const ROUNDS = Number(process.env.ROUNDS ?? 1)
/** Some filters must read every row, and only the answers are judged here. */
export const PATIENT = { STATEMENT_TIMEOUT_MS: '120000' }

/** A row of `table_rows` has the same identity in every version, so its block is asked for too. */
export const columnsOf = (table) => [...new Set([...IDENTITY[table], 'block_num'])]
export const shown = (table, rows) =>
  rows.map((row) => Object.fromEntries(columnsOf(table).map((column) => [column, row[column]])))

/** Times come back in Postgres's format. */
const withIsoTimes = (data) =>
  JSON.parse(JSON.stringify(data), (key, value) =>
    key === 'timestamp' && value ? new Date(value).toISOString() : value,
  )

/** The GraphQL of a field, with the variables `where` and `order`, and its answer on some rows. */
export function listRequest({ name, table }, { where, keys, distinctOn, limit, offset }, more = '') {
  const page = `limit: ${limit}, offset: ${offset}, distinct_on: [${distinctOn}]`
  const order = keys.length === 0 && where.account ? [['global_sequence', 'desc']] : keys
  const args = `where: $where, order_by: $order, ${page}${more}`
  const rowsOf = (rows) => listed(rows, table, { where, keys: order, distinctOn, limit, offset })
  return {
    args,
    rowsOf,
    declared: `$where: ${name}_bool_exp, $order: [${name}_order_by!]`,
    variables: { where, order: keys.map(([path, direction]) => nested(path, direction)) },
    field: `${name}(${args}) { ${columnsOf(table)} }`,
    answer: (rows) => shown(table, rowsOf(rows)),
  }
}

/** The figures of the rows of a page, with or without the rows themselves. */
function pageRequest(requests: Requests, field, more) {
  const list = listRequest(field, requests.list(field), more)
  const counted = requests.pick(IDENTITY[field.table])
  const nodes = requests.chance(0.5) ? `nodes { ${columnsOf(field.table)} }` : ''
  const figures = `count distinct: count(columns: ${counted}, distinct: true) sum { block_num } min { block_num }`
  return {
    ...list,
    field: `${field.name}_aggregate(${list.args}) { aggregate { ${figures} } ${nodes} }`,
    answer(all) {
      const rows = list.rowsOf(all)
      const aggregate = {
        count: rows.length,
        distinct: new Set(rows.map((row) => row[counted])).size,
        sum: { block_num: rows.length > 0 ? rows.reduce((sum, row) => sum + row.block_num, 0) : null },
        min: { block_num: extreme(rows, 'min', 'block_num') },
      }
      return { aggregate, ...(nodes && { nodes: shown(field.table, rows) }) }
    },
  }
}

/** A count that stops at a limit. */
function limitedCountRequest(requests: Requests, field, more) {
  const page = requests.list(field)
  const where = field.name === 'actions' && requests.chance(0.4) ? requests.ofAccounts(field) : page.where
  const list = listRequest(field, { ...page, where, limit: requests.pick([page.limit, 300, 10_001]) }, more)
  return {
    ...list,
    field: `${field.name}_aggregate(${list.args}) { aggregate { count } }`,
    answer: (all) => ({ aggregate: { count: list.rowsOf(all).length } }),
  }
}

const RISING = { actions: ['block_num', 'global_sequence', 'timestamp'], blocks: ['block_num', 'timestamp'] }

/** A count of all matches, their extremes, or both. */
export function aggregateRequest(requests: Requests, field, more = '') {
  const where = field.name === 'actions' && requests.chance(0.2) ? requests.ofAccounts(field) : requests.where(field)
  const figures = requests.pick([['count'], ['count'], ['count'], ['min'], ['max'], ['min', 'max'], ['count', 'max']])
  const columns = [...new Set(requests.several(2, () => requests.pick(RISING[field.table] ?? ['block_num'])))]
  const selection = figures.map((figure) => (figure === 'count' ? figure : `${figure} { ${columns} }`))
  return {
    declared: `$where: ${field.name}_bool_exp`,
    variables: { where },
    field: `${field.name}_aggregate(where: $where${more}) { aggregate { ${selection} } }`,
    answer(all) {
      const rows = matching(all, where)
      const figureOf = (figure) =>
        figure === 'count'
          ? rows.length
          : Object.fromEntries(columns.map((name) => [name, extreme(rows, figure, name)]))
      return { aggregate: Object.fromEntries(figures.map((figure) => [figure, figureOf(figure)])) }
    },
  }
}

export const described = (text, variables) => `SEED=${SEED}: ${text} ${JSON.stringify(variables)}`
export const answerIn = ({ data, errors }) => errors ?? withIsoTimes(Object.values(data)[0])

/** With `lastBlock`, the rows are asked for as they were at a block up to that. */
export async function checkQueries(origin, requests: Requests, name, { runs, lastBlock = 0 }) {
  const field = rootField(name)
  const present = field.rowsOf(requests.expected[field.table])
  let answered = 0
  for (let run = 0; run < runs * ROUNDS; run++) {
    const block = lastBlock && 1 + Math.floor(requests.random() * lastBlock)
    const more = block ? `, at_block: ${block}` : ''
    const rows = block ? field.rowsOf(stateAt(requests.expected.table_deltas, block)) : present
    const request = requests.pick([
      () => listRequest(field, requests.list(field), more),
      () => listRequest(field, requests.list(field), more),
      () => listRequest(field, requests.list(field), more),
      () => aggregateRequest(requests, field, more),
      () => aggregateRequest(requests, field, more),
      () => pageRequest(requests, field, more),
      () => limitedCountRequest(requests, field, more),
    ])()
    const { variables } = request
    const query = `query (${request.declared}) { ${request.field} }`
    const result = await post(origin, { query, variables })
    const isMet = matching(rows, variables.where).length > 0
    // Nothing is known of a table that no whitelist has, not even that it is empty.
    if (block && !isMet && result.errors?.[0].message === 'no whitelisted table fits this query') continue
    expect(answerIn(result), described(query, variables)).toEqual(request.answer(rows))
    if (isMet) answered++
  }
  expect(answered, 'filters that some row meets').toBeGreaterThan((runs * ROUNDS) / 5)
}
