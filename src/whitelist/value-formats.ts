import { BUILTIN_SIZES, type Builtin } from '../antelope/abi-types.js'
import { isName } from '../antelope/name.js'

/** How the decoder writes the values of a type. A `where` compares with that text. */
export interface ValueFormat {
  fits(text: string): boolean
  /** Completes "write ...". */
  advice: string
}

const matching = (pattern: RegExp, advice: string): ValueFormat => ({ fits: (text) => pattern.test(text), advice })
const hex = (bytes: number): ValueFormat =>
  matching(new RegExp(`^[0-9A-F]{${2 * bytes}}$`), `${2 * bytes} hex digits in upper case`)
const key = (prefix: string): ValueFormat =>
  matching(new RegExp(`^${prefix}_(K1|R1|WA)_[1-9A-HJ-NP-Za-km-z]{30,}$`), `it in the form ${prefix}_K1_...`)

const float = (round: (value: number) => number): ValueFormat => ({
  fits: (text) => String(round(Number(text))) === text,
  advice: `the number as it is stored, such as ${round(0.1)}, with no zeros at the end`,
})

const time = (ending: RegExp): ValueFormat => ({
  fits: (text) => ending.test(text) && new Date(`${text}Z`).toJSON() === `${text}Z`,
  advice: 'a time such as 2024-01-31T12:00:00.000',
})

function integer(type: Builtin): ValueFormat {
  const bits = BigInt(8 * (BUILTIN_SIZES[type] || 4))
  const [least, most] = type.includes('uint') ? [0n, 2n ** bits - 1n] : [-(2n ** (bits - 1n)), 2n ** (bits - 1n) - 1n]
  return {
    fits: (text) => /^(0|-?[1-9]\d*)$/.test(text) && BigInt(text) >= least && BigInt(text) <= most,
    advice: `a whole number from ${least} to ${most}, in plain digits`,
  }
}

const ANY_TIME = time(/\.\d{3}$/)

const FORMATS: Record<string, ValueFormat> = {
  bool: matching(/^(true|false)$/, 'true or false'),
  name: {
    fits: (text) => text === '' || isName(text),
    advice: 'up to 12 of a-z, 1-5 and dots, with no dot at the end',
  },
  float32: float(Math.fround),
  float64: float(Number),
  float128: hex(16),
  // Outside the calendar it is a count of microseconds.
  time_point: { ...ANY_TIME, fits: (text) => ANY_TIME.fits(text) || /^-?\d{17,19}$/.test(text) },
  time_point_sec: time(/\.000$/),
  block_timestamp_type: time(/\.[05]00$/),
  bytes: matching(/^([0-9A-F]{2})*$/, 'pairs of hex digits in upper case'),
  bitset: matching(/^[01]*$/, 'zeros and ones'),
  checksum160: hex(20),
  checksum256: hex(32),
  checksum512: hex(64),
  public_key: key('PUB'),
  private_key: key('PVT'),
  signature: key('SIG'),
  symbol: matching(/^(0|[1-9]\d{0,2}),[A-Z]{0,7}$/, 'its precision and its code, such as 4,EOS'),
  symbol_code: matching(/^[A-Z]{0,7}$/, 'up to 7 capital letters'),
  asset: matching(
    /^-?(0|[1-9]\d*)(\.\d+)? [A-Z]{0,7}$/,
    'an amount with all its decimals, and a symbol, such as 1.0000 EOS',
  ),
}

/** Undefined for a type that holds any text. */
export const formatOf = (type: Builtin): ValueFormat | undefined =>
  /^(var)?u?int/.test(type) ? integer(type) : FORMATS[type]
