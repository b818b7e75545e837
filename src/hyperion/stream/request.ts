import { badParameter, boolean, LAST_BLOCK, type Parameter, parseTime, quoted } from '../api/parameters.js'

/** A request as the client sent it. */
export type Fields = Record<string, unknown>

/** `time` is in ISO 8601, with its Z. */
export type Moment = { block: number } | { underHead: number } | { time: string } | 'irreversible'

/** The blocks that a request asks for. */
export interface Period {
  /** Without it, there is no replay. */
  from: Moment | undefined
  until: Moment | undefined
  ignoresLive: boolean
}

/** The part of a route's parameter that reads a value. */
export type Reader<Value> = Pick<Parameter<Value>, 'expects' | 'parse'>

export const isObject = (value: unknown): value is Fields =>
  typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype

/** Undefined for a field that is absent or empty. */
export function readField<Value>(name: string, given: unknown, parameter: Reader<Value>): Value | undefined {
  if (given === undefined || given === null || given === '') return undefined
  const isScalar = typeof given !== 'object' && !String(given).includes('\0')
  const value = isScalar ? parameter.parse(String(given)) : undefined
  if (value !== undefined) return value
  const shown = typeof given === 'object' ? 'a list or an object' : quoted(String(given))
  throw badParameter(name, `must be ${parameter.expects}, and is ${shown}`)
}

/** The same, where `*` too stands for any. */
export const readName = (name: string, given: unknown, parameter: Reader<string>): string | undefined =>
  given === '*' ? undefined : readField(name, given, parameter)

const MOMENT: Reader<Moment | 'none'> = {
  expects: '0, a block number, a negative offset from the head, LIB, or a time such as 2024-01-11T23:17:15.000',
  parse(given) {
    if (/^lib$/i.test(given)) return 'irreversible'
    const time = parseTime(given)
    if (time) return { time }
    const number = /^[+-]?\d+$/.test(given) ? Number(given) : Number.NaN
    if (number === 0) return 'none'
    if (number < 0) return { underHead: -number }
    return number > 0 ? { block: Math.min(number, LAST_BLOCK) } : undefined
  },
}

export function readPeriod(fields: Fields): Period {
  const moment = (name: string): Moment | undefined => {
    const value = readField(name, fields[name], MOMENT)
    return value === 'none' ? undefined : value
  }
  const [from, until] = [moment('start_from'), moment('read_until')]
  const ignoresLive = readField('ignore_live', fields.ignore_live, boolean('')) ?? false
  if (ignoresLive && !from) throw badParameter('ignore_live', 'needs a start_from, or there would be nothing to send')
  if (typeof from === 'object' && 'block' in from && from.block === LAST_BLOCK)
    throw badParameter('start_from', 'is beyond every block: give a time as text, such as 2024-01-11T23:17:15.000')
  return { from, until, ignoresLive }
}
