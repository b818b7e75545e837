// GraphQL's filters and orders, evaluated in memory with no index and no short cut.
//
// A row is a plain object. A relationship is a member that holds the related row, or a list of them.

const SEQUENCES_AND_AMOUNTS = ['global_sequence', 'parent', 'amount']
const WIDE_INTEGERS = ['row_key', 'asset_id']
const TO_ONE = ['block', 'transaction', 'parent_action']
const TO_MANY = ['children', 'actions']
const SIGNS = { _eq: [0], _neq: [-1, 1], _gt: [1], _gte: [0, 1], _lt: [-1], _lte: [-1, 0] }

/** The columns that tell rows apart. They settle whatever `order_by` leaves open. */
export const IDENTITY = {
  actions: ['global_sequence', 'chain'],
  blocks: ['block_num', 'chain'],
  transactions: ['block_num', 'transaction_id', 'chain'],
  table_deltas: ['block_num', 'contract', 'table', 'scope', 'row_key', 'chain'],
  table_rows: ['contract', 'table', 'scope', 'row_key', 'chain'],
}

export const accountsOf = (row) => [row.contract, ...row.notified, ...row.authorization.map(({ actor }) => actor)]

/** Turns a column's values into ones that JavaScript compares as Postgres does. Times are all written alike. */
function readerOf(column) {
  if (SEQUENCES_AND_AMOUNTS.includes(column) || column === 'block_num') return Number
  if (WIDE_INTEGERS.includes(column)) return BigInt
  return column.endsWith('_id') ? (id) => (id.toLowerCase ? id.toLowerCase() : id) : (value) => value
}

const signOf = (a, b) => Number(a > b) - Number(a < b)

function contains(whole, part) {
  if (Array.isArray(part))
    return Array.isArray(whole) && part.every((item) => whole.some((candidate) => contains(candidate, item)))
  if (typeof part !== 'object' || part === null) return whole === part
  if (typeof whole !== 'object' || whole === null || Array.isArray(whole)) return false
  return Object.entries(part).every(([key, value]) => contains(whole[key], value))
}

// A test gives true, false, or null for SQL's unknown.

const joined = (decisive, tests) => (row) => {
  let result = !decisive
  for (const test of tests) {
    const value = test(row)
    if (value === decisive) return decisive
    if (value === null) result = null
  }
  return result
}

function comparison(column, operator, operand) {
  const read = readerOf(column)
  if (operator === '_is_null') return (value) => (value === null) === operand
  const known = (holds) => (value) => (value === null ? null : holds(value))
  if (operator === '_in' || operator === '_nin') {
    const values = new Set(operand.map(read))
    const test = (value) => values.has(read(value)) === (operator === '_in')
    return operand.length === 0 ? () => operator === '_nin' : known(test)
  }
  if (operator === '_contains') return known((value) => contains(value, operand))
  if (operator === '_has_key') return known((value) => Object.hasOwn(value, operand))
  if (operator === '_like') {
    // An id matches in either case.
    const pattern = new RegExp(
      `^${operand.replaceAll('_', '.').replaceAll('%', '.*')}$`,
      column.endsWith('_id') ? 'i' : '',
    )
    return known((value) => pattern.test(value))
  }
  if (operator === '_ilike') return known((value) => value.startsWith(operand.slice(0, -1).toLowerCase()))
  if (typeof operand === 'object') return known((value) => contains(value, operand) && contains(operand, value))
  const other = read(operand)
  return known((value) => SIGNS[operator].includes(signOf(read(value), other)))
}

const isComparison = (value) => Object.keys(value).every((key) => /^_(?!and$|or$|not$)/.test(key))

function testOf(where) {
  const tests = Object.entries(where).map(([key, value]) => {
    if (key === '_and' || key === '_or') return joined(key === '_or', value.map(testOf))
    if (key === 'received') return (row) => [row.receiver, ...row.notified].includes(value.by)
    if (key === 'account') {
      const lists = Object.values(value).map((accounts) => [accounts].flat())
      return (row) => lists.every((accounts) => accountsOf(row).some((account) => accounts.includes(account)))
    }
    if (key !== '_not' && ![...TO_ONE, ...TO_MANY].includes(key) && isComparison(value)) {
      const comparisons = Object.entries(value).map(([operator, operand]) => comparison(key, operator, operand))
      const test = joined(false, comparisons)
      return (row) => test(row?.[key] ?? null)
    }
    const inner = testOf(value)
    if (TO_ONE.includes(key)) return (row) => row[key] !== undefined && inner(row[key]) === true
    if (TO_MANY.includes(key)) return (row) => row[key].some((related) => inner(related) === true)
    if (key !== '_not') return (row) => inner(row?.[key])
    return (row) => {
      const result = inner(row)
      return result === null ? null : !result
    }
  })
  return joined(false, tests)
}

export function matching(rows, where) {
  const test = testOf(where)
  return rows.filter((row) => test(row) === true)
}

/** A key is a path, such as `block.timestamp`, and a direction. */
export function sorted(rows, table, keys) {
  const [[, leading] = ['', 'asc']] = keys
  const all = [...keys, ...IDENTITY[table].map((column) => [column, leading.split('_')[0]])].map(
    ([path, direction]) => {
      const steps = path.split('.')
      const read = readerOf(steps.at(-1))
      return {
        of(row) {
          const value = steps.reduce((holder, step) => holder?.[step], row) ?? null
          return value === null ? null : read(value)
        },
        sign: direction.startsWith('desc') ? -1 : 1,
        nulls: /first|^desc$/.test(direction) ? -1 : 1,
      }
    },
  )
  const compare = ({ values: a }, { values: b }) => {
    const index = a.findIndex((value, index) => value !== b[index])
    if (index < 0) return 0
    if (a[index] === null || b[index] === null) return a[index] === null ? all[index].nulls : -all[index].nulls
    return signOf(a[index], b[index]) * all[index].sign
  }
  return rows
    .map((row) => ({ row, values: all.map(({ of }) => of(row)) }))
    .sort(compare)
    .map(({ row }) => row)
}

/** The rows of a list: filtered, sorted, made distinct, and cut. */
export function listed(rows, table, { where, keys, distinctOn, offset = 0, limit = Number.POSITIVE_INFINITY }) {
  const all = sorted(matching(rows, where), table, keys)
  const isFirst = (row, index) =>
    distinctOn.length === 0 || index === 0 || distinctOn.some((name) => row[name] !== all[index - 1][name])
  return all.filter(isFirst).slice(offset, offset + limit)
}

/** The least or the greatest value of a column, or null. */
export function extreme(rows, end, column) {
  const read = readerOf(column)
  const isBeyond = (value, best) => best === null || signOf(read(value), read(best)) === (end === 'min' ? -1 : 1)
  return rows.reduce((best, row) => (isBeyond(row[column], best) ? row[column] : best), null)
}
