export type Scalar = string | number | boolean

/** A test of one value of a row against one of a filter. */
export type Test = (actual: Scalar, wanted: Scalar) => boolean

const DECIMAL = /^-?(0|[1-9]\d{0,99})(\.\d{1,100})?$/
/** A decimal, or an asset. */
const QUANTITY = /^(-?\d{1,100})(?:\.(\d{1,100}))?(?: ([A-Z]{1,7}))?$/

/** A number equals each way to write it, and text only itself. */
const equals: Test = (actual, wanted) =>
  String(actual) === String(wanted) ||
  (typeof actual === 'number' && DECIMAL.test(String(wanted)) && actual === Number(wanted))

/** Negative if the first is less. NaN for a number and other text, and for assets of two symbols. */
function compare(actual: Scalar, wanted: Scalar): number {
  const [ours, theirs] = [QUANTITY.exec(String(actual)), QUANTITY.exec(String(wanted))]
  if (ours && theirs) {
    if (ours[3] && theirs[3] && ours[3] !== theirs[3]) return Number.NaN
    // A counter or an amount can have more digits than a float.
    const places = Math.max(ours[2]?.length ?? 0, theirs[2]?.length ?? 0)
    const units = ([, whole, fraction = '']: RegExpExecArray): bigint => BigInt(whole + fraction.padEnd(places, '0'))
    return Number(units(ours) - units(theirs))
  }
  if (ours || theirs || typeof actual === 'number' || typeof wanted === 'number')
    return Number.parseFloat(onlyNumber(actual, ours)) - Number.parseFloat(onlyNumber(wanted, theirs))
  // Our times have no Z.
  const text = String(wanted).replace(/(T[\d:.]+)Z$/, '$1')
  return String(actual) === text ? 0 : String(actual) < text ? -1 : 1
}

/** A very small or large float is written with an exponent. */
const onlyNumber = (value: Scalar, quantity: RegExpExecArray | null): string =>
  quantity || /^-?[\d.]+e[+-]?\d+$/i.test(String(value)) ? String(value) : ''

/** `ne` is not here: it holds where a row has the field, and `eq` holds for none of its values. */
export const TESTS = {
  eq: equals,
  gt: (actual, wanted) => compare(actual, wanted) > 0,
  gte: (actual, wanted) => compare(actual, wanted) >= 0,
  lt: (actual, wanted) => compare(actual, wanted) < 0,
  lte: (actual, wanted) => compare(actual, wanted) <= 0,
  contains: (actual, wanted) => String(actual).includes(String(wanted)),
  starts_with: (actual, wanted) => String(actual).startsWith(String(wanted)),
  ends_with: (actual, wanted) => String(actual).endsWith(String(wanted)),
} satisfies Record<string, Test>

export type Operator = keyof typeof TESTS | 'ne'

export const OPERATORS = [...Object.keys(TESTS), 'ne'] as Operator[]
