import { isName } from '../../antelope/name.js'
import { isoTime } from '../../graphql/model/times.js'
import { Refusal } from '../../runtime/refusal.js'
import type { Schema } from './schema.js'

/** A value is read from its text, whether it came in the query string or as a JSON number, boolean or string. */
export interface Parameter<Value> {
  description: string
  schema: Schema
  /** Completes "limit must be ...". */
  expects: string
  /** Undefined if the text is not valid. */
  parse(text: string): Value | undefined
  /** What stands for the parameter where it is left out. Without this, it is required. */
  fallback?: { value: Value }
  /** Its values are parted by commas, so it may also be repeated, or be a JSON array. */
  isList?: boolean
  /** Other names that clients send for it. */
  aliases?: string[]
  /** Filled in on the page of the documentation. */
  example?: string | number
}

export const LAST_BLOCK = 2 ** 31 - 1
const MOST_LISTED = 100
const LONGEST_QUOTE = 80
const NAME = 'an account name: up to 12 of a-z, 1-5 and dots'

export const badParameter = (name: string, fault: string): Refusal => new Refusal('bad-parameter', `${name} ${fault}`)

/** What a client sent, as an error shows it. */
export const quoted = (text: string): string =>
  JSON.stringify(text.length > LONGEST_QUOTE ? `${text.slice(0, LONGEST_QUOTE)}...` : text)

/** Every parameter is required until it is passed through this. */
export function optional<Value>(parameter: Parameter<Value>): Parameter<Value | undefined>
export function optional<Value>(parameter: Parameter<Value>, value: NoInfer<Value>): Parameter<Value>
export function optional<Value>(parameter: Parameter<Value>, value?: Value): Parameter<Value | undefined> {
  return { ...parameter, schema: { ...parameter.schema, default: value }, fallback: { value } }
}

export const text = (description: string): Parameter<string> => ({
  description,
  schema: { type: 'string' },
  expects: 'text',
  parse: (given) => given,
})

export const name = (description: string): Parameter<string> => ({
  ...text(description),
  expects: NAME,
  parse: (given) => (isName(given) ? given : undefined),
})

/** A transaction's or a block's, in either letter case. It is read as lower case. */
export const id = (description: string): Parameter<string> => ({
  description,
  schema: { type: 'string', pattern: '^[0-9a-fA-F]{64}$' },
  expects: '64 hexadecimal digits',
  parse: (given) => (/^[0-9a-f]{64}$/i.test(given) ? given.toLowerCase() : undefined),
})

export function list<Value>(item: Parameter<Value>): Parameter<Value[]> {
  return {
    description: item.description,
    schema: { type: 'string' },
    expects: `a list with commas of at most ${MOST_LISTED} values, each ${item.expects}`,
    isList: true,
    parse(given) {
      const texts = new Set(given.split(',').flatMap((one) => one.trim() || []))
      const values = [...texts].flatMap((one) => [item.parse(one)].filter((value) => value !== undefined))
      return values.length === texts.size && texts.size > 0 && texts.size <= MOST_LISTED ? values : undefined
    },
  }
}

interface Bounds {
  min?: number
  max?: number
  /** A larger number is taken for this one, and is no error. */
  cutTo?: number
}

export function integer(description: string, { min = 0, max, cutTo }: Bounds = {}): Parameter<number> {
  const most = max ?? (cutTo === undefined ? Number.MAX_SAFE_INTEGER : Number.POSITIVE_INFINITY)
  return {
    description: cutTo === undefined ? description : `${description} A number over ${cutTo} is taken for ${cutTo}.`,
    schema: { type: 'integer', minimum: min, maximum: max },
    expects: `a whole number from ${min}${Number.isFinite(most) ? ` to ${most}` : ' up'}`,
    parse(given) {
      const value = /^\s*[+-]?\d+(\.0*)?$/.test(given) ? Number(given) + 0 : Number.NaN
      return value >= min && value <= most ? Math.min(value, cutTo ?? value) : undefined
    },
  }
}

export const blockNumber = (description: string): Parameter<number> => integer(description, { max: LAST_BLOCK })

/** One of some words, in any letter case, each with its meaning. */
export function choice<const Value>(description: string, meanings: Record<string, Value>): Parameter<Value> {
  const words = new Map(Object.entries(meanings))
  return {
    description,
    schema: { type: 'string', enum: [...words.keys()] },
    expects: `one of ${[...words.keys()].join(', ')}`,
    parse: (given) => words.get(given.trim().toLowerCase()),
  }
}

export const boolean = (description: string): Parameter<boolean> => ({
  ...choice(description, { true: true, false: false, 1: true, 0: false }),
  schema: { type: 'boolean' },
  expects: 'true or false',
})

export const sort = (description: string): Parameter<'asc' | 'desc'> =>
  choice(description, { desc: 'desc', asc: 'asc', '-1': 'desc', 1: 'asc' })

/** `time` is in ISO 8601, in UTC, with its Z. */
export type Bound = { block: number } | { time: string }

/** For `after` and `before`. A number beyond every block is taken for the last that there can be. */
export const blockOrTime = (description: string): Parameter<Bound> => ({
  description,
  schema: { type: 'string' },
  expects: 'a block number, or a time such as 2024-01-11T23:17:15.000',
  parse(given) {
    if (/^\d+$/.test(given)) return { block: Math.min(Number(given), LAST_BLOCK) }
    const time = parseTime(given)
    return time === undefined ? undefined : { time }
  },
})

/** A time with no zone is in UTC. The + of a zone arrives as a space from clients that do not escape it. */
export function parseTime(given: string): string | undefined {
  const written = given.trim().replace(/(:[\d.]+) (\d\d(:?\d\d)?)$/, '$1+$2')
  try {
    const time = `${isoTime(written)}Z`
    // Postgres has no year 0.
    return /^\d{4}-\d\d-\d\d/.test(written) && /^(?!0000)\d{4}-/.test(time) ? time : undefined
  } catch {
    return undefined
  }
}
