// Makes random requests of get_actions. Each part is a text for the URL together with a test of an action, so the
// expected answer never comes from reading that text. A request is built around one action, so that most have matches.
import { seeded } from '../../../src/devchain/traffic.js'
import { accountsOf, actorsOf, receiversOf, simpleOf, withoutBinary } from './expected.js'

const isScalar = (value) => typeof value !== 'object'

/** Each scalar within a value, with the names that lead to it. Lists are gone through. */
const leavesOf = (value, path = []) =>
  isScalar(value)
    ? [[path.join('.'), value]]
    : Object.entries(value ?? {}).flatMap(([key, inner]) =>
        leavesOf(inner, Array.isArray(value) ? path : [...path, key]),
      )

const leaves = new WeakMap()

/** A field matches both as it is given and as it is stored. */
function dataLeaves({ listed, row }) {
  if (!leaves.has(row)) leaves.set(row, row.decoded ? [...leavesOf(listed.act.data), ...leavesOf(row.data)] : [])
  return leaves.get(row)
}

const valuesAt = (path) => (one) => dataLeaves(one).flatMap(([at, value]) => (at === path ? [value] : []))
const ofAction = (name, valuesOf) => (one) => (one.row.action === name ? valuesOf(one) : [])
const own =
  (name) =>
  ({ listed }) =>
    name in listed ? [listed[name]] : []

/** For each key, the values that an action has there. */
const KEYS = {
  'act.account': ({ row }) => [row.contract],
  'act.name': ({ row }) => [row.action],
  'act.authorization.actor': ({ listed }) => actorsOf(listed),
  'act.authorization.permission': ({ row }) => row.authorization.map(({ permission }) => permission),
  'receipts.receiver': ({ listed }) => receiversOf(listed),
  'account_ram_deltas.account': ({ listed }) => listed.account_ram_deltas?.map(({ account }) => account) ?? [],
  ...Object.fromEntries(
    [
      ...['block_num', 'block_id', 'global_sequence', 'trx_id', 'producer', '@timestamp', 'action_ordinal'],
      ...['creator_action_ordinal', 'cpu_usage_us', 'net_usage_words'],
    ].map((name) => [name, own(name)]),
  ),
  ...Object.fromEntries(
    ['from', 'to', 'amount', 'symbol'].flatMap((field) =>
      ['transfer.', '@transfer.', 'transfer_'].map((start) => [start + field, ofAction('transfer', valuesAt(field))]),
    ),
  ),
  'newaccount.newact': ofAction('newaccount', valuesAt('newact')),
  '@newaccount.creator': ofAction('newaccount', valuesAt('creator')),
  'updateauth.auth.keys.key': ofAction('updateauth', valuesAt('auth.keys.key')),
}

/** One that can be written in any form of a value, and means only itself. */
const isPlain = (value) => /^[\w.:]{1,70}$|^\d{4}-\d\d-\d\dT[\d:.]+$|^-\d{1,9}$/.test(String(value))
const wordsOf = (memo) => memo.toLowerCase().match(/[a-z0-9\u00c0-\u06ff]+/g) ?? []

/** Integers of 64 bits are strings, and an asset counts by its amount. */
function numberOf(value) {
  const [, digits] = /^(-?\d+(?:\.\d+)?)(?: [A-Z]+)?$/.exec(String(value)) ?? []
  return typeof value === 'number' ? value : Number(digits ?? Number.NaN)
}

export class Requests {
  private readonly random
  private readonly kinds

  constructor(
    private readonly actions,
    private readonly lib,
    seed,
  ) {
    this.random = seeded(seed)
    const nameOf = ({ row }) => `${row.contract}:${row.action}`
    this.kinds = [...new Set(actions.map(nameOf))].map((name) => actions.filter((one) => nameOf(one) === name))
  }

  private chance = (share) => this.random() < share
  private pick = (items) => items[Math.floor(this.random() * items.length)]

  /** Rare names come as often as common ones, and transfers more often. */
  private sample() {
    const transfers = this.kinds.filter(([{ row }]) => row.action === 'transfer')
    return this.pick(this.pick(this.chance(0.3) ? transfers : this.kinds))
  }

  /** The keys of the query string, and the answer. */
  next() {
    const around = this.sample()
    const filters = Array.from({ length: this.pick([0, 1, 1, 1, 2, 3]) }, () =>
      this.pick([this.onKey, this.onKey, this.onKey, this.onData, this.onData, this.onMemo]).call(this, around),
    )
    const parts = [
      this.chance(0.45) && this.onAccount(around),
      this.chance(0.3) && this.onNames(around),
      this.chance(0.25) && this.onBound('after', around),
      this.chance(0.25) && this.onBound('before', around),
      ...filters,
    ].filter(Boolean)
    const options = {
      sort: this.pick([undefined, 'asc', 'desc', '1', '-1']),
      limit: this.pick([undefined, undefined, 0, 1, 3, 25, 200]),
      skip: this.pick([undefined, undefined, undefined, 0, 1, 7, 60]),
      track: this.pick([undefined, undefined, undefined, true, false, 1, 5, 100]),
      checkLib: this.pick([undefined, true, false]),
      noBinary: this.pick([undefined, true]),
      simple: this.pick([undefined, undefined, true]),
      match_operator: this.pick([undefined, 'or', 'and']),
      ignored: this.pick([undefined, 'a,b']),
    }
    const given = Object.entries(options).filter(([, value]) => value !== undefined)
    const matches = this.actions.filter((one) => parts.every(({ holds }) => holds(one, options)))
    return {
      query: new URLSearchParams([...parts.map(({ key, text }) => [key, text]), ...given]),
      answer: this.answerOf(matches, options),
      isMet: matches.length > 0,
    }
  }

  private answerOf(matches, { sort, limit = 10, skip = 0, track = 10_000, checkLib, noBinary, simple }) {
    const page = (sort === 'asc' || sort === '1' ? matches : matches.toReversed())
      .slice(skip, skip + limit)
      .map(({ listed }) => (noBinary ? withoutBinary(listed) : listed))
    const isCut = track !== true && matches.length > track
    const finality = ({ block_num }) => checkLib && { irreversible: block_num <= this.lib }
    return {
      cached: false,
      lib: checkLib ? this.lib : 0,
      ...(track && { total: isCut ? { value: track, relation: 'gte' } : { value: matches.length, relation: 'eq' } }),
      ...(simple ? { simple_actions: page.map((one) => ({ ...simpleOf(one), ...finality(one) })) } : { actions: page }),
    }
  }

  private onAccount({ listed }) {
    const text = this.chance(0.05) ? 'nobody' : this.pick(accountsOf(listed))
    return { key: 'account', text, holds: (one) => accountsOf(one.listed).includes(text) }
  }

  private onNames(around) {
    const names = [around, this.sample(), this.sample()]
      .slice(0, this.pick([1, 1, 2, 3]))
      .map(({ row }) => [row.contract, row.action].map((name) => (this.chance(0.3) ? '*' : name)))
    const holds = ({ row }) =>
      names.some(([contract, action]) => ['*', row.contract].includes(contract) && ['*', row.action].includes(action))
    return { key: 'filter', text: names.map((name) => name.join(':')).join(), holds }
  }

  private onBound(key, around) {
    const { listed } = this.chance(0.6) ? around : this.sample()
    const sign = key === 'after' ? 1 : -1
    if (this.chance(0.5)) {
      const block = Math.max(0, listed.block_num - sign * this.pick([0, 0, 1, 30]))
      return { key, text: String(block), holds: (one) => sign * (one.row.block_num - block) >= 0 }
    }
    const msOf = ({ timestamp }) => Date.parse(`${timestamp}Z`)
    const ms = msOf(listed) - sign * this.pick([0, 0, 1, -1, 250, 9000, 86_400_000])
    const written = (shift = 0) => new Date(ms + shift).toISOString().slice(0, -1)
    const spellings = [written(), `${written()}Z`, written().replace('T', ' '), `${written(7_200_000)} 02:00`]
    return { key, text: this.pick(spellings), holds: (one) => sign * (msOf(one.listed) - ms) >= 0 }
  }

  private onKey(around) {
    const key = this.pick(Object.keys(KEYS).filter((key) => KEYS[key](around).some(isPlain)))
    return this.onValues(key, KEYS[key], around)
  }

  private onData(around) {
    const [path, value] = this.pick(dataLeaves(around).filter(([, value]) => String(value).length < 70)) ?? []
    if (!path || value === '') return undefined
    const key = `act.data.${path}`
    if (isPlain(value)) return this.onValues(key, valuesAt(path), around)
    // As a whole, such as 1.0000 SYS. Were it also a list, its items could match by themselves.
    const isWhole = /^[^,!\s-]+( [^,!\s-]+)*$/.test(value) && valuesAt(path)(around).length <= 2
    return isWhole && { key, text: value, holds: (one) => valuesAt(path)(one).includes(value) }
  }

  private onValues(key, valuesOf, around) {
    const [ours, all] = [[around], this.actions].map((some) => some.flatMap(valuesOf).filter(isPlain))
    const [a, b, c] = [this.pick(ours), this.pick(this.chance(0.5) ? ours : all), this.pick(all)]
    const has = (one, value) => valuesOf(one).some((each) => String(each) === String(value))
    const forms = [
      [`${a}`, (one) => has(one, a)],
      [`${a}`, (one) => has(one, a)],
      [`${c},${a}`, (one) => has(one, a) || has(one, c)],
      [`!${c}`, (one) => !has(one, c)],
      [`!${b},!${c}`, (one) => !has(one, b) && !has(one, c)],
      [`${a},!${c},${b}`, (one) => (has(one, a) || has(one, b)) && !has(one, c)],
      [`${a} !${c}`, (one) => has(one, a) && !has(one, c)],
    ]
    if (!/timestamp$|memo$/.test(key)) forms.push([`${a} ${b}`, (one) => has(one, a) && has(one, b)])
    const read = key === '@timestamp' ? (time) => Date.parse(`${time}Z`) : numberOf
    const isOrdered = (value) => Math.abs(read(value)) < 2 ** 50 && !/^0\d/.test(value)
    if (
      [a, c].every(isOrdered) &&
      !/memo|_id$|^act\.(account|name|auth)|receiver|account$|to$|from$|creator$|newact/.test(key)
    ) {
      const [first, last] = [a, c].sort((x, y) => read(x) - read(y))
      const within = (one) => valuesOf(one).some((value) => read(value) >= read(first) && read(value) <= read(last))
      forms.push(
        ...Array(3).fill([`${first}-${last}`, within]),
        [`!${first}-${last}`, (one) => !within(one)],
        [`${first}-${last},${b}`, (one) => within(one) || has(one, b)],
      )
    }
    const [text, holds] = this.pick(forms)
    return { key, text, holds }
  }

  private onMemo(around) {
    const wordsIn = ({ row }) => (row.action === 'transfer' ? wordsOf(row.data.memo ?? '') : [])
    const [ours, all] = [wordsIn(around), this.actions.flatMap(wordsIn)]
    if (ours.length === 0) return undefined
    const words = [this.pick(ours), this.pick(this.pick([ours, all])), this.pick(all).slice(1) || 'x']
    const [wanted, excluded] = [words.slice(0, this.pick([1, 2, 2, 3])), this.chance(0.2) ? [this.pick(all)] : []]
    const written = [
      ...wanted.map((word) => this.pick([word, word.toUpperCase()])),
      ...excluded.map((word) => `!${word}`),
    ]
    const holds = (one, { match_operator }) =>
      wanted[match_operator === 'and' ? 'every' : 'some']((word) => wordsIn(one).includes(word)) &&
      !excluded.some((word) => wordsIn(one).includes(word))
    return { key: this.pick(['transfer.memo', '@transfer.memo']), text: written.join(this.pick([' ', ','])), holds }
  }
}
