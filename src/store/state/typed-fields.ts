import type { AbiDefinition } from '../../antelope/abi.js'
import { AbiTypes, BUILTIN_SIZES, type Builtin } from '../../antelope/abi-types.js'
import { YEAR_0_MS, YEAR_10000_MS } from '../../antelope/builtin-decoders.js'

/** A word is text that is short enough for an index to hold it whole. */
export type Reading = 'text' | 'word' | 'time' | 'boolean' | 'small integer' | 'float' | 'decimal' | 'json'

/** A part of some contract data. `sql` gives its value from the jsonb that holds it. */
export type TypedField = { name: string; about: string; sql(holder: string): string } & (
  | { kind: 'value'; reading: Reading }
  | { kind: 'struct'; fields: TypedField[]; fits(value: string): string; isAsset?: boolean }
  | { kind: 'list'; item: TypedField }
)

type Place = Pick<TypedField, 'name' | 'about' | 'sql'>

const MOST_STRUCT_LEVELS = 6
const MOST_STEPS = 16
// The schema has several types for each struct, and is built on the thread that also indexes.
const MOST_FIELDS_OF_A_TYPE = 400
const MOST_FIELDS_OF_AN_ABI = 5000
const ASSET_FIELDS = 4
const LONGEST_WORDS: Partial<Record<Builtin, number>> = {
  name: 13,
  symbol: 11,
  symbol_code: 8,
  float128: 32,
  checksum160: 40,
  checksum256: 64,
  checksum512: 128,
}
/** The microseconds at which the years 0 and 10000 begin. */
const CALENDAR = [BigInt(YEAR_0_MS) * 1000n, BigInt(YEAR_10000_MS) * 1000n] as const
const INT64 = 2n ** 63n

/** A string constant. It is written in escapes, so that it holds no quote and nothing like a parameter. */
export function literal(text: string): string {
  const escaped = text.replace(
    /[^\w .-]/gu,
    (character) => `\\+${(character.codePointAt(0) as number).toString(16).padStart(6, '0')}`,
  )
  return escaped === text ? `'${text}'` : `U&'${escaped}'`
}

/** How to read data of an ABI's types. What is too deep, too wide or contains itself is read as JSON. */
export class TypedAbi {
  readonly tables: Map<string, string>
  readonly actions: Map<string, string>
  private readonly types: AbiTypes
  private fieldsLeft = MOST_FIELDS_OF_AN_ABI

  constructor(definition: AbiDefinition) {
    // As in decoding, the last of two with one name counts.
    const byName = (all: { name: string; type: string }[] = []) => new Map(all.map(({ name, type }) => [name, type]))
    this.tables = byName(definition.tables)
    this.actions = byName(definition.actions)
    this.types = new AbiTypes(definition)
  }

  data(typeName: string): TypedField {
    const floor = Math.max(0, this.fieldsLeft - MOST_FIELDS_OF_A_TYPE)
    const afford = (fields: number): boolean => {
      if (this.fieldsLeft - fields < floor) return false
      this.fieldsLeft -= fields
      return true
    }
    const describe = (name: string, of: string, sql: TypedField['sql'], path: string[], level: number): TypedField => {
      const type = this.types.get(of)
      const place = { name, about: `Of the ABI type ${JSON.stringify(of.slice(0, 64))}.`, sql }
      const json: TypedField = { ...place, kind: 'value', reading: 'json' }
      if (type.kind === 'builtin') {
        if (type.name !== 'asset') return builtin(type.name, place)
        return afford(ASSET_FIELDS) ? asset(place) : json
      }
      if (path.includes(of) || path.length >= MOST_STEPS || type.kind === 'variant' || type.kind === 'invalid')
        return json
      const inner = [...path, of]
      if (type.kind === 'optional' || type.kind === 'extension') return describe(name, type.of, sql, inner, level)
      if (type.kind !== 'struct') {
        const item = describe(name, type.of, (value) => value, inner, level)
        return item.kind === 'value' && item.reading === 'json' ? json : { ...place, kind: 'list', item }
      }
      if (type.fields.length === 0 || level === MOST_STRUCT_LEVELS || !afford(type.fields.length)) return json
      const fields = [...new Map(type.fields.map((field) => [field.name, field.type]))].map(([name, of]) =>
        describe(name, of, (holder) => `(${holder} -> ${literal(name)})`, inner, level + 1),
      )
      return { ...place, kind: 'struct', fields, fits: (value) => `jsonb_typeof(${value}) = 'object'` }
    }
    return describe('data', typeName, (holder) => holder, [], 0)
  }
}

const asText = (json: string): string => `(internal.as_text(${json}) COLLATE "C")`
const asWord = (text: string, longest: number): string => `(CASE WHEN length(${text}) <= ${longest} THEN ${text} END)`

function asset(place: Place): TypedField {
  const part = (name: string, about: string, reading: Reading, sql: TypedField['sql']): TypedField => ({
    name,
    about,
    kind: 'value',
    reading,
    sql,
  })
  const amount = (json: string): string => `internal.as_amount(${json})`
  const fits = (json: string): string => `${amount(json)} IS NOT NULL`
  const fields = [
    part('text', 'Such as "1.5000 EOS".', 'text', (json) => `(CASE WHEN ${fits(json)} THEN ${asText(json)} END)`),
    part('amount', 'An exact decimal, such as "1.5000".', 'decimal', amount),
    part('symbol', 'Such as "EOS".', 'word', (json) => asWord(`(internal.as_symbol(${json}) COLLATE "C")`, 7)),
    part('precision', 'The number of decimals.', 'small integer', (json) => `scale(${amount(json)})`),
  ]
  return { ...place, kind: 'struct', fields, fits, isAsset: true }
}

function builtin(type: Builtin, place: Place): TypedField {
  const value = (reading: Reading, read: (json: string) => string): TypedField => ({
    ...place,
    kind: 'value',
    reading,
    sql: (holder) => read(place.sql(holder)),
  })
  if (/^(var)?u?int/.test(type)) {
    const bits = BigInt(8 * (BUILTIN_SIZES[type] || 4))
    const [least, most] = type.includes('uint') ? [0n, 2n ** bits - 1n] : [-(2n ** (bits - 1n)), 2n ** (bits - 1n) - 1n]
    // GraphQL's Int stops at 2^31, and a double holds every uint32.
    return value(bits > 32n ? 'decimal' : most < 2n ** 31n ? 'small integer' : 'float', (json) =>
      asInteger(json, least, most),
    )
  }
  if (type === 'bool') return value('boolean', (json) => `internal.as_boolean(${json})`)
  if (type === 'float32' || type === 'float64') return value('float', (json) => `internal.as_float(${json})`)
  if (type === 'time_point') return value('time', asTimePoint)
  if (type.includes('time')) return value('time', (json) => `(internal.as_time(${json}) COLLATE "C")`)
  const longest = LONGEST_WORDS[type]
  return longest ? value('word', (json) => asWord(asText(json), longest)) : value('text', asText)
}

const asInteger = (json: string, least: bigint, most: bigint): string =>
  `internal.as_integer(${json}, ${least}, ${most})`

// Times are compared as their ISO text. Outside the calendar a time_point is stored as its microseconds, which
// contracts use for "never". Those are padded and marked, so that they sort before or after every date.

function asTimePoint(json: string): string {
  const marked = (mark: string, least: bigint, most: bigint): string =>
    `'${mark}' || lpad((${asInteger(json, least, most)} + ${INT64})::text, 20, '0')`
  const [early, late] = [marked('!', -INT64, CALENDAR[0] - 1n), marked('~', CALENDAR[1], INT64 - 1n)]
  return `(coalesce(internal.as_time(${json}), ${early}, ${late}) COLLATE "C")`
}

/** The SQL of a time's stored spelling, from that of its reading. */
export const shownTime = (time: string): string =>
  `(CASE WHEN left(${time}, 1) IN ('!', '~') THEN (substr(${time}, 2)::numeric - ${INT64})::text ELSE ${time} END)`

/** The reading of a count of microseconds. Undefined for anything else, and for a time that the calendar holds. */
export function timeOutsideCalendar(text: string): string | undefined {
  const count = /^-?\d{17,19}$/.test(text) ? BigInt(text) : 0n
  if (count >= CALENDAR[0] && count < CALENDAR[1]) return undefined
  return (count < 0n ? '!' : '~') + String(count + INT64).padStart(20, '0')
}

/** Written as constants, so that Postgres can match it with an index's condition. */
export const isOfTable = (row: string, contract: string, column: 'table' | 'action', name: string): string =>
  `${row}contract = ${literal(contract)} AND ${row}"${column}" = ${literal(name)}`
