// The keys that filter by an action's data. A field that Hyperion derives is tested on those that it is made from.

import { badParameter, quoted } from '../../api/parameters.js'
import { AMOUNT, DERIVED_FIELDS, type DerivedField, SYMBOL } from '../action-data.js'
import { type ActionName, allOf, anyOf, named, type Where } from '../where.js'
import { endsOf, type Field } from './values.js'

/** JSON gives a small amount with an exponent, and a client may send it back so. */
const NUMBER = '-?\\d{1,100}(?:\\.\\d{1,100})?(?:e[-+]?\\d{1,3})?'
const IS_NUMBER = new RegExp(`^${NUMBER}$`, 'i')
const IS_SYMBOL = new RegExp(`^${SYMBOL}$`)

/** A step of digits is a place in a list. */
const pathOf = (steps: string[]): string =>
  steps.map((step) => (/^\d+$/.test(step) ? `[${step}]` : `[${JSON.stringify(step)}]`)).join('')

export const atPaths = (paths: string[][], conditions: Where): Where => ({
  data: { _at: { path: paths.map(pathOf), ...conditions } },
})

const rangeOf = (text: string): Where | undefined => {
  const ends = endsOf(text, NUMBER)
  return ends && { _gte: ends[0], _lte: ends[1] }
}

/** A test of a field. It gives no condition for values that the field cannot have. */
interface Test {
  isOneOf(values: string[]): Where[]
  inRange(operators: Where): Where[]
}

const asStored = (paths: string[][]): Test => ({
  isOneOf: (_in) => [atPaths(paths, { _in })],
  inRange: (number) => [atPaths(paths, { number })],
})

function asDerived({ kind, from }: DerivedField): Test {
  const paths = from.map((name) => [name])
  const asset = (symbol: string): Where => ({ text: { _regex: `^${AMOUNT} (${symbol})$` } })
  if (kind === 'renamed') return asStored(paths)
  if (kind === 'symbol')
    return {
      isOneOf(values) {
        const symbols = values.filter((value) => IS_SYMBOL.test(value))
        return symbols.length > 0 ? [atPaths(paths, asset(symbols.join('|')))] : []
      },
      inRange: () => [],
    }
  const inRange = (operators: Where): Where[] => [
    atPaths(paths, { ...asset(SYMBOL), [kind === 'sum' ? 'sum' : 'number']: operators }),
  ]
  return {
    inRange,
    isOneOf(values) {
      const _in = values.filter((value) => IS_NUMBER.test(value))
      return _in.length > 0 ? inRange({ _in }) : []
    },
  }
}

/** The field at `steps`, in the data of the actions with this name. It matches as it is given, and as it is stored. */
export function dataField(key: string, of: ActionName, steps: string[]): Field {
  const [name, ...deeper] = steps
  const derived = DERIVED_FIELDS.filter(
    (field) => field.name === name && deeper.length === 0 && (of.action ?? field.action) === field.action,
  )
  const conditions = (use: (test: Test) => Where[]): Where => {
    const ways = derived.flatMap((field) =>
      use(asDerived(field)).map((condition) => (of.action ? condition : { ...named(field), ...condition })),
    )
    return allOf([named(of), anyOf([...ways, ...use(asStored([steps]))])])
  }
  // Only a key that names the action is sure of the field's type.
  const kind = of.action && derived[0]?.kind
  const expected = kind === 'symbol' ? SYMBOLS : kind === 'amount' || kind === 'sum' ? AMOUNTS : undefined
  const isMemo = steps.at(-1) === 'memo'
  return {
    isText: !kind,
    keepsSpaces: isMemo,
    isOneOf(values) {
      const bad = expected && values.find((value) => !expected.pattern.test(value))
      if (bad !== undefined) throw badParameter(key, `must be ${expected?.words}, not ${quoted(bad)}`)
      return conditions((test) => test.isOneOf(values))
    },
    inRange(text) {
      const range = kind === 'symbol' || isMemo ? undefined : rangeOf(text)
      return range && conditions((test) => test.inRange(range))
    },
  }
}

const SYMBOLS = { pattern: IS_SYMBOL, words: 'a symbol of up to 7 capital letters' }
const AMOUNTS = { pattern: IS_NUMBER, words: 'a number, or a range such as 0.5-20' }
