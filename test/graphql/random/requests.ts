// Makes random filters and orders. A filter is built around one row, so that most are met by some rows and not by all.
import { seeded } from '../../../src/devchain/traffic.js'
import { accountsOf } from './evaluation.js'

export const SEED = Number(process.env.SEED ?? 5)

const RISING = ['block_num', 'global_sequence', 'timestamp']
const NAMES = ['contract', 'action', 'table']
const BOUNDS = ['_lt', '_lte', '_gt', '_gte']
const DIRECTIONS = ['asc', 'asc', 'desc', 'desc', 'desc', 'desc_nulls_last', 'asc_nulls_first']
const ROW = ['contract', 'table', 'scope', 'row_key', 'primary_key']

/** For each table, the columns that filters and orders use, and the paths that rise with the blocks. */
const TABLES = {
  actions: {
    columns: [
      'contract',
      'action',
      'contract',
      'action',
      'receiver',
      'parent',
      'transaction_id',
      'action_ordinal',
      ...RISING,
    ],
    rising: [...RISING, 'global_sequence', 'block.timestamp', 'block.block_num', 'transaction.block_num'],
  },
  blocks: { columns: ['block_num', 'timestamp', 'block_id', 'producer'], rising: ['block_num', 'timestamp'] },
  transactions: { columns: ['block_num', 'transaction_id'], rising: ['block_num', 'block.timestamp'] },
  table_deltas: { columns: [...ROW, ...ROW, 'block_num', 'payer', 'raw'], rising: ['block_num', 'block.timestamp'] },
  table_rows: { columns: [...ROW, ...ROW, 'block_num', 'payer', 'raw'], rising: ['block_num', 'scope', 'row_key'] },
}

/** Values that no row has: under all, above all, and in between. */
const ABSENT = {
  block_num: [-1, 0, 25, 116, 100_000, 2 ** 31 - 1],
  global_sequence: ['0', '1', '5000', '99999999', '18446744073709551615'],
  parent: ['0', '0', '1', '99999999'],
  timestamp: [
    '2001-01-01T00:00:00.000Z',
    '2026-12-17T22:15:00.000Z',
    '2026-12-17T22:17:38.000Z',
    '2100-01-01T00:00:00.000Z',
  ],
  block_id: ['00000014'.padEnd(64, 'a'), 'f'.repeat(64), 'no id'],
  transaction_id: ['ab'.repeat(32), 'no id'],
  row_key: ['77', '18446744073709551615'],
  asset_id: ['77'],
  action_ordinal: [99],
  template_id: [-7],
  amount: ['0.00001', '99999999999999'],
  raw: ['ab'],
}

/** Other ways to write the same value. */
const SPELLINGS = {
  block_num: String,
  global_sequence: (value) => `0${value}`.slice(-20),
  row_key: (value) => `0${value}`,
  asset_id: (value) => `00${value}`,
  amount: (value) => (value.includes('.') ? `${value}0` : `${value}.0`),
  block_id: (value) => value.toUpperCase(),
  transaction_id: (value) => value.toUpperCase(),
}

const asset = (text) => (text ? { text, amount: text.split(' ')[0], symbol: text.split(' ')[1] } : null)

/** Typed root fields, with the paths of their data that are used. Assets are objects there. */
const TYPED = {
  actions_eosio_token__transfer: ['from', 'to', 'to', 'quantity.amount', 'quantity.symbol', 'quantity.text'],
  actions_mining_game__mine: ['miner', 'nonce', 'reward.amount'],
  actions_collectibles__logmint: ['owner', 'asset_id', 'template_id'],
  rows_eosio_token__accounts: ['balance.amount', 'balance.symbol'],
}

/** A root field: its name, its table, and how its rows follow from those of the table. */
export function rootField(name) {
  const paths = TYPED[name]
  if (!paths) return { name, table: name, rowsOf: (rows) => rows }
  const [, kind, contract, member] = /^(actions|rows)_(.+)__(.+)$/.exec(name)
  const assets = paths.filter((path) => path.includes('.')).map((path) => path.split('.')[0])
  const typed = (data) => ({ ...data, ...Object.fromEntries(assets.map((key) => [key, asset(data[key])])) })
  return {
    name,
    paths,
    table: kind === 'rows' ? 'table_rows' : 'actions',
    rowsOf: (rows) =>
      rows
        .filter((row) => row.contract === contract.replace('_', '.') && (row.action ?? row.table) === member)
        .map((row) => ({ ...row, data: typed(row.data) })),
  }
}

export const nested = (path, value) => path.split('.').reduceRight((inner, step) => ({ [step]: inner }), value)
const valueAt = (row, path) => path.split('.').reduce((holder, step) => holder?.[step], row) ?? null

export class Requests {
  #groups = new Map()

  /** `expected` has the rows of each table. With `isSteady`, no filter reads what changes after a block is stored. */
  constructor(
    readonly expected,
    salt,
    private readonly isSteady = false,
  ) {
    this.random = seeded(SEED * 1009 + salt)
  }

  chance = (share) => this.random() < share
  pick = (items) => items[Math.floor(this.random() * items.length)]
  several = (most, make) => Array.from({ length: 1 + Math.floor(this.random() * most) }, make)

  /** Most rows are of a few names, and lie in a few blocks. So a chain is drawn first, then a name or a block. */
  sample(field) {
    if (!this.#groups.has(field.name)) {
      const groups = new Map()
      for (const row of field.rowsOf(this.expected[field.table])) {
        const keys = [`${row.chain} ${row.contract} ${row.action ?? row.table}`, `${row.chain} ${row.block_num}`]
        for (const key of keys) groups.get(key)?.push(row) ?? groups.set(key, [row])
      }
      this.#groups.set(field.name, [...groups.values()])
    }
    const groups = this.#groups.get(field.name)
    const chain = this.pick([...new Set(groups.map(([first]) => first.chain))])
    const group = this.pick(groups.filter(([first]) => first.chain === chain))
    // The first and last rows of blocks include those of partitions.
    return this.chance(0.3) ? group.at(this.pick([0, -1])) : this.pick(group)
  }

  /** A row's value, one beside it, or one that no row has. */
  value(path, row) {
    const column = path.split('.').at(-1)
    const value = valueAt(row, path)
    if (value === null || this.chance(0.08)) return this.pick(ABSENT[column] ?? ['absent', ''])
    if (SPELLINGS[column] && this.chance(0.1)) return SPELLINGS[column](value)
    if (!this.chance(0.25)) return value
    const step = this.pick([-1, 1])
    if (column === 'timestamp') return new Date(Date.parse(value) + step * this.pick([1, 250, 500])).toISOString()
    if (column === 'block_num') return value + step
    return ['global_sequence', 'parent'].includes(column) ? String(Math.max(0, Number(value) + step)) : value
  }

  comparison(field, path, row) {
    const column = path.split('.').at(-1)
    const [own, other] = [() => this.value(path, row), () => this.value(path, this.sample(field))]
    if (valueAt(row, path) === null || this.chance(0.02)) return nested(path, { _is_null: this.chance(0.7) })
    const isRange = [...RISING, 'amount'].includes(column) ? this.chance(0.7) : this.chance(0.1)
    if (isRange) {
      const bounds = this.chance(0.4)
        ? [this.pick(BOUNDS.slice(2)), this.pick(BOUNDS.slice(0, 2))]
        : [this.pick(BOUNDS)]
      return nested(path, Object.fromEntries(bounds.map((bound, index) => [bound, index ? other() : own()])))
    }
    if (['contract', 'action', 'table', 'scope'].includes(column) && this.chance(0.05))
      return nested(path, { _ilike: `${row[column].slice(0, 2).toUpperCase()}%` })
    if (column === 'transaction_id' && this.chance(0.3))
      return nested(path, { _like: own().slice(0, this.pick([0, 1, 2, 8, 64])) + this.pick(['%', '%', '_%', '']) })
    const operator = this.pick(['_eq', '_eq', '_eq', '_eq', '_in', '_in', '_neq', '_nin'])
    if (!operator.endsWith('in')) return nested(path, { [operator]: own() })
    return nested(path, { [operator]: this.chance(0.04) ? [] : [own(), ...this.several(this.pick([2, 2, 24]), other)] })
  }

  onData(field, row) {
    if (field.paths) {
      const one = () => this.comparison(field, `data.${this.pick(field.paths)}`, row)
      if (this.chance(0.7)) return one()
      return { data: this.chance(0.7) ? { _or: this.several(3, () => one().data) } : { _not: one().data } }
    }
    const entries = Object.entries(row.data).filter(([, value]) => JSON.stringify(value).length < 300)
    const part = this.several(2, () => this.pick(entries) ?? ['absent', ''])
    if (this.chance(0.1)) return { data: { _has_key: part[0][0] } }
    if (this.chance(0.1) && entries.length === Object.keys(row.data).length) return { data: { _eq: row.data } }
    return { data: { _contains: Object.fromEntries(this.chance(0.05) ? [] : part) } }
  }

  onAccounts(field, row) {
    const account = (of = row) => (this.chance(0.05) ? 'nobody' : this.pick(accountsOf(of)))
    const level = this.pick(row.authorization) ?? { actor: 'nobody', permission: 'active' }
    return this.pick([
      () => ({ account: { _eq: account() } }),
      () => ({ account: { _eq: account() } }),
      () => ({
        account: { _in: [account(), ...this.several(3, () => account(this.pick([row, this.sample(field)])))] },
      }),
      () => ({ received: { by: account() } }),
      () => ({ notified: { _contains: this.several(2, () => account()) } }),
      () => ({ notified: { _eq: row.notified.length === 1 ? row.notified : [] } }),
      () => ({ authorization: { _contains: [this.pick([level, { actor: account() }, { permission: 'active' }])] } }),
    ])()
  }

  /** A filter on the related row, or on one of them. If there is none, on any row. */
  through(name, table, row, depth) {
    const field = rootField(table)
    return { [name]: this.where(field, this.pick([row[name] ?? []].flat()) ?? this.sample(field), depth + 1) }
  }

  /** The leading columns of a key, as clients ask for a table, a scope or a row. */
  onKey(columns, row) {
    return Object.fromEntries(columns.slice(0, this.pick([1, 2, 2, 3, 3, 4])).map((name) => [name, { _eq: row[name] }]))
  }

  term(field, row, depth) {
    const { table } = field
    const inner = () => this.where(field, this.chance(0.5) ? row : this.sample(field), depth + 1)
    if (depth < 2 && this.chance(0.2))
      return this.pick([
        () => ({ _or: this.several(3, inner) }),
        () => ({ _or: [inner(), inner()] }),
        () => ({ _not: inner() }),
        () => ({ _not: { [this.pick(['_or', '_and'])]: this.several(2, inner) } }),
      ])()
    if (this.chance(0.01)) return this.pick([{ _or: [] }, { _and: [] }, { _not: {} }, { _not: { _not: {} } }])
    const column = () => this.comparison(field, this.pick(TABLES[table].columns), row)
    const chain = () => ({ chain: this.pick([{ _eq: row.chain }, { _in: [row.chain, 'twin'] }, { _neq: row.chain }]) })
    const data = () => this.onData(field, row)
    const accounts = () => this.onAccounts(field, row)
    const related = (name, target) => (depth < 2 ? () => this.through(name, target, row, depth) : column)
    const flag = (name) => () => ({ [name]: { _eq: this.chance(0.5) } })
    const key = () => this.onKey(table === 'actions' ? ['contract', 'action'] : ROW, row)
    const block = related('block', 'blocks')
    const family = this.pick([
      related('transaction', 'transactions'),
      related('parent_action', 'actions'),
      related('children', 'actions'),
    ])
    const makers = {
      actions: [column, column, column, key, data, data, accounts, accounts, accounts, block, family, chain],
      blocks: [column, column, column, column, this.isSteady ? column : flag('irreversible'), chain],
      transactions: [column, column, block, related('actions', 'actions'), related('actions', 'actions'), chain],
      table_deltas: [column, column, column, key, key, data, block, flag('present'), chain],
      table_rows: [column, column, column, key, key, data, chain],
    }
    return this.pick([...makers[table], ...(field.paths ? [data, data, data] : [])])()
  }

  where(field, row = this.sample(field), depth = 0) {
    if (depth === 0 && this.chance(0.04)) return {}
    const where = {}
    for (const term of this.several(depth === 0 ? 3 : this.pick([1, 1, 2]), () => this.term(field, row, depth))) {
      if (Object.keys(term).some((key) => key in where) || this.chance(0.1)) where._and = [...(where._and ?? []), term]
      else Object.assign(where, term)
    }
    return where
  }

  /** A filter that the account index can count by itself. */
  ofAccounts(field) {
    const row = this.sample(field)
    const _in = this.several(2, () => this.pick(accountsOf(row)))
    return {
      account: { _in },
      _and: this.several(2, () => this.comparison(field, this.pick([...RISING, 'block_num', 'chain']), row)),
    }
  }

  /** Up to three keys. Most begin with one that the planner can walk. */
  keys(field) {
    const { columns, rising } = TABLES[field.table]
    const others = [...columns, 'chain', ...(field.paths ?? []).map((path) => `data.${path}`)]
    const leading = this.pick(DIRECTIONS)
    const keys = this.several(this.pick([1, 3]), (_, index) => [
      this.pick(this.chance(index === 0 ? 0.75 : 0.5) ? rising : others),
      this.chance(0.6) ? leading : this.pick(DIRECTIONS),
    ])
    return [...new Map(keys)]
  }

  /** Most are names, or rise with the blocks. */
  distinctOn({ table }) {
    const { columns } = TABLES[table]
    const pool = this.pick([NAMES, RISING, columns]).filter((name) => columns.includes(name))
    return [
      ...new Set(this.several(this.pick([1, 1, 2]), () => this.pick(this.chance(0.9) && pool[0] ? pool : ['chain']))),
    ]
  }

  /** The arguments of a list. */
  list(field) {
    const where = this.where(field)
    const isOfAccount = JSON.stringify(where).includes('"account"')
    const isUnordered = this.chance(0.1) && (where.account || !isOfAccount)
    const distinctOn = !isUnordered && this.chance(0.2) ? this.distinctOn(field) : []
    const others = isUnordered ? [] : this.keys(field).filter(([path]) => !distinctOn.includes(path))
    const direction = others[0]?.[1] ?? 'desc'
    return {
      where,
      keys: [...distinctOn.map((name) => [name, this.chance(0.6) ? direction : this.pick(DIRECTIONS)]), ...others],
      distinctOn,
      limit: this.pick([0, 1, 1, 2, 3, 5, 8, 20, 20, 20, 60, 300]),
      offset: this.pick([0, 0, 0, 0, 1, 7, 50]),
    }
  }
}
