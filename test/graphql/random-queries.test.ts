import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { ask } from '../support/clients.js'
import { expectedRows, lacksRecordings } from '../support/node/recordings.js'
import { serveDatabase } from '../support/served.js'

const SEED = Number(process.env.SEED ?? 5)
const NUMBERS = ['block_num', 'action_ordinal', 'global_sequence', 'parent', 'row_key']
const COMPARISONS = { _eq: [0], _neq: [-1, 1], _gt: [1], _gte: [0, 1], _lt: [-1], _lte: [-1, 0] }

const compare = (column, a, b) => {
  const [x, y] = NUMBERS.includes(column) ? [BigInt(a), BigInt(b)] : [a, b]
  return Number(x > y) - Number(x < y)
}
const accountsOf = (row) => [row.contract, ...row.notified, ...row.authorization.map(({ actor }) => actor)]
/** A condition as it is sent, and as it is evaluated here: true, false, or null for SQL's unknown. */
const condition = (where, holds) => ({ where, holds })

function onColumn(columns, sample) {
  return fc
    .tuple(fc.constantFrom(...columns), sample, sample, fc.constantFrom(...Object.keys(COMPARISONS)), fc.nat(7))
    .map(([column, one, other, operator, kind]) => {
      const on = (operators, holds) =>
        condition({ [column]: operators }, (row) => (row[column] === null ? null : holds(row[column])))
      const [value, pair] = [one[column], [one[column], other[column]].filter((value) => value !== null)]
      if (value === null) return condition({ [column]: { _is_null: true } }, (row) => row[column] === null)
      if (kind === 0) return on({ _in: pair }, (found) => pair.includes(found))
      if (kind === 1) return on({ _nin: pair }, (found) => !pair.includes(found))
      const start = String(value).slice(0, 2)
      if (kind === 2 && typeof value === 'string')
        return on({ _ilike: `${start.toUpperCase()}%` }, (found) => found.startsWith(start))
      return on({ [operator]: value }, (found) => COMPARISONS[operator].includes(compare(column, found, value)))
    })
}

const onData = (sample) =>
  fc.tuple(sample, fc.nat(), fc.boolean()).map(([{ data }, pick, byValue]) => {
    const entries = Object.entries(data).filter(([, value]) => typeof value === 'string')
    const [key, value] = entries[pick % entries.length] ?? ['absent', '']
    return byValue
      ? condition({ data: { _contains: { [key]: value } } }, (row) => row.data[key] === value)
      : condition({ data: { _has_key: key } }, (row) => Object.hasOwn(row.data, key))
  })

function combined(leaves) {
  const join = (key, decisive) => (parts) =>
    condition({ [key]: parts.map(({ where }) => where) }, (row) => {
      const values = parts.map(({ holds }) => holds(row))
      return values.includes(decisive) ? decisive : values.includes(null) ? null : !decisive
    })
  const not = ({ where, holds }) => condition({ _not: where }, (row) => (holds(row) === null ? null : !holds(row)))
  return fc.letrec((tie) => ({
    any: fc.oneof(
      { maxDepth: 3 },
      { arbitrary: fc.oneof(...leaves), weight: 3 },
      tie('any').map(not),
      fc.array(tie('any'), { maxLength: 3 }).map(join('_and', false)),
      fc.array(tie('any'), { maxLength: 3 }).map(join('_or', true)),
    ),
  })).any
}

describe.skipIf(lacksRecordings())('random queries on tour equal an evaluation in memory', () => {
  const served = serveDatabase('tour')
  // Most of the recording's rows are the filler of one long table, so each kind of row is sampled alike.
  const samplesOf = (rows, kind) =>
    fc.oneof(
      ...[...new Set(rows.map((row) => row[kind]))].map((one) =>
        fc.constantFrom(...rows.filter((row) => row[kind] === one).slice(0, 50)),
      ),
    )

  async function check(relation, rows, { columns, identity, conditions }) {
    const key = fc.tuple(fc.constantFrom(...columns), fc.constantFrom('asc', 'desc'))
    const shape = fc.record({
      keys: fc.uniqueArray(key, { minLength: 1, maxLength: 2, selector: ([column]) => column }),
      distinct: fc.boolean(),
      limit: fc.nat(40),
      offset: fc.nat(2),
      counted: fc.constantFrom(...columns),
    })
    const property = fc.asyncProperty(
      conditions,
      shape,
      async ({ where, holds }, { keys, distinct, limit, offset, counted }) => {
        const order = [...keys, ...identity.map((column) => [column, 'asc'])]
        const [[first]] = keys
        const byKey = (a, b, [column, direction]) =>
          (a[column] === null || b[column] === null
            ? Number(a[column] === null) - Number(b[column] === null)
            : compare(column, a[column], b[column])) * (direction === 'asc' ? 1 : -1)
        const sorted = rows
          .filter((row) => holds(row) === true)
          .sort((a, b) => order.reduce((sign, key) => sign || byKey(a, b, key), 0))
        const page = sorted
          .filter((row, index) => !distinct || row[first] !== sorted[index - 1]?.[first])
          .slice(offset, offset + limit)
        const args = `where: $where, order_by: $order, distinct_on: [${distinct ? first : ''}], limit: ${limit}, offset: ${offset}`
        const found = await ask(
          served.origin,
          `query ($where: ${relation}_bool_exp, $order: [${relation}_order_by!]) {
          list: ${relation}(${args}) { ${identity} }
          page: ${relation}_aggregate(${args}) {
            nodes { ${identity} } aggregate { count(columns: ${counted}, distinct: true) sum { block_num } min { block_num } } }
          all: ${relation}_aggregate(where: $where) { aggregate { count } }
        }`,
          { where, order: order.map((key) => Object.fromEntries([key])) },
        )
        const nodes = page.map((row) => Object.fromEntries(identity.map((column) => [column, row[column]])))
        const blocks = page.map((row) => row.block_num)
        const aggregate = {
          count: new Set(page.map((row) => row[counted]).filter((value) => value !== null)).size,
          sum: { block_num: page.length > 0 ? blocks.reduce((sum, block) => sum + block) : null },
          min: { block_num: page.length > 0 ? Math.min(...blocks) : null },
        }
        expect(found).toEqual({ list: nodes, page: { nodes, aggregate }, all: { aggregate: { count: sorted.length } } })
      },
    )
    await fc.assert(property, { seed: SEED, numRuns: 80 })
  }

  const onAccount = (sample) =>
    fc.tuple(sample, fc.nat()).map(([row, pick]) => {
      const who = accountsOf(row)[pick % accountsOf(row).length]
      return condition({ account: { _eq: who } }, (row) => accountsOf(row).includes(who))
    })
  const onTransaction = (sample) =>
    onColumn(['block_num', 'transaction_id'], sample).map(({ where, holds }) =>
      condition({ transaction: where }, holds),
    )

  test('actions', async () => {
    const rows = expectedRows('tour', 'actions')
    const sample = samplesOf(rows, 'action')
    const columns = ['contract', 'action', 'block_num', 'action_ordinal', 'global_sequence', 'parent', 'transaction_id']
    const onBlock = onColumn(['block_num'], sample).map(({ where, holds }) => condition({ block: where }, holds))
    const onChildren = fc.constantFrom(...new Set(rows.map((row) => row.action))).map((action) => {
      const parents = new Set(rows.filter((row) => row.action === action).map((row) => row.parent))
      return condition({ children: { action: { _eq: action } } }, (row) => parents.has(row.global_sequence))
    })
    const leaves = [
      onColumn(columns, sample),
      onData(sample),
      onAccount(sample),
      onTransaction(sample),
      onBlock,
      onChildren,
    ]
    await check('actions', rows, { columns, identity: ['global_sequence'], conditions: combined(leaves) })
  })

  test('table_rows', async () => {
    const rows = expectedRows('tour', 'table_rows')
    const sample = samplesOf(rows, 'table')
    const identity = ['contract', 'table', 'scope', 'row_key']
    const columns = [...identity, 'payer', 'block_num', 'raw']
    const filtered = [...identity, 'payer', 'block_num']
    const onRaw = onColumn(['raw'], fc.oneof(sample, fc.constantFrom(...rows.filter((row) => row.raw))))
    await check('table_rows', rows, {
      columns,
      identity,
      conditions: combined([onColumn(filtered, sample), onRaw, onData(sample)]),
    })
  })

  test("pages of an account's history", async () => {
    const times = new Map(expectedRows('tour', 'blocks').map((block) => [block.block_num, block.timestamp]))
    const rows = expectedRows('tour', 'actions').map((row) => ({ ...row, timestamp: times.get(row.block_num) }))
    const sample = samplesOf(rows, 'action')
    const onTime = fc
      .tuple(sample, fc.constantFrom('_lt', '_lte', '_gt', '_gte'))
      .map(([{ timestamp }, operator]) =>
        condition({ timestamp: { [operator]: timestamp } }, (row) =>
          COMPARISONS[operator].includes(compare('', row.timestamp, timestamp)),
        ),
      )
    const bound = fc.oneof(
      onColumn(['global_sequence', 'block_num'], sample),
      onTime,
      onTransaction(sample),
      onAccount(sample),
    )
    const property = fc.asyncProperty(
      onAccount(sample),
      fc.array(bound, { maxLength: 2 }),
      fc.boolean(),
      async (account, bounds, oldestFirst) => {
        const where = { ...account.where, _and: bounds.map(({ where }) => where) }
        const matching = rows.filter((row) => [account, ...bounds].every(({ holds }) => holds(row)))
        const { actions } = await ask(
          served.origin,
          `query ($where: actions_bool_exp) { actions(where: $where, limit: 12, order_by: [${oldestFirst ? '{block_num: asc}' : ''}]) { global_sequence } }`,
          { where },
        )
        expect(actions).toEqual(
          (oldestFirst ? matching : matching.reverse())
            .slice(0, 12)
            .map(({ global_sequence }) => ({ global_sequence })),
        )
      },
    )
    await fc.assert(property, { seed: SEED, numRuns: 80 })
  })
})
