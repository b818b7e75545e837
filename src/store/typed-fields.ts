import type { AbiDefinition } from '../antelope/abi.js'
import { AbiTypes, BUILTIN_SIZES, type Builtin } from '../antelope/abi-types.js'

export type Reading = 'text' | 'time' | 'boolean' | 'small integer' | 'float' | 'decimal' | 'json'

/** A part of some contract data. `sql` gives its value from the jsonb that holds it. */
export type TypedField = { name: string; about: string; sql(holder: string): string } & (
  | { kind: 'value'; reading: Reading }
  | { kind: 'struct'; fields: TypedField[]; fits(value: string): string }
  | { kind: 'list'; item: TypedField }
)

const DEEPEST = 6
const MOST_FIELDS = 400

/** A string constant. It is spelt in escapes, so that it holds no quote and nothing like a parameter. */
export function literal(text: string): string {
  const escaped = text.replace(
    /[^\w .-]/gu,
    (character) => `\\+${(character.codePointAt(0) as number).toString(16).padStart(6, '0')}`,
  )
  return escaped === text ? `'${text}'` : `U&'${escaped}'`
}

/** How to read data of an ABI's type. What is too deep, too wide or contains itself is read as JSON. */
export function typedData(definition: AbiDefinition, typeName: string): TypedField {
  const types = new AbiTypes(definition)
  let budget = MOST_FIELDS
  const describe = (name: string, of: string, sql: TypedField['sql'], path: string[]): TypedField => {
    const type = types.get(of)
    const base = { name, about: `Of the ABI type ${JSON.stringify(of.slice(0, 64))}.`, sql }
    if (type.kind === 'builtin') return builtin(type.name, base)
    const json: TypedField = { ...base, kind: 'value', reading: 'json' }
    if (path.includes(of) || path.length >= 2 * DEEPEST || type.kind === 'variant' || type.kind === 'invalid')
      return json
    const inner = [...path, of]
    if (type.kind === 'optional' || type.kind === 'extension') return describe(name, type.of, sql, inner)
    if (type.kind !== 'struct') {
      const item = describe(name, type.of, (value) => value, inner)
      return item.kind === 'value' && item.reading === 'json' ? json : { ...base, kind: 'list', item }
    }
    const members = [...new Map(type.fields.map((field) => [field.name, field])).values()]
    if (members.length === 0 || members.length > budget) return json
    budget -= members.length
    const fields = members.map((field) =>
      describe(field.name, field.type, (holder) => `(${holder} -> ${literal(field.name)})`, [...inner, '']),
    )
    return { ...base, kind: 'struct', fields, fits: (value) => `jsonb_typeof(${value}) = 'object'` }
  }
  return describe('data', typeName, (holder) => holder, [])
}

function builtin(type: Builtin, base: Pick<TypedField, 'name' | 'about' | 'sql'>): TypedField {
  const value = (reading: Reading, read: (json: string) => string): TypedField => ({
    ...base,
    kind: 'value',
    reading,
    sql: (holder) => read(base.sql(holder)),
  })
  const asText = (json: string): string => `(internal.as_text(${json}) COLLATE "C")`
  if (type === 'asset') {
    const part = (name: string, about: string, reading: Reading, sql: TypedField['sql']): TypedField => ({
      name,
      about,
      kind: 'value',
      reading,
      sql,
    })
    const fields = [
      part('text', 'Such as "1.5000 EOS".', 'text', asText),
      part('amount', 'An exact decimal, such as "1.5000".', 'decimal', (json) => `internal.as_amount(${json})`),
      part('symbol', 'Such as "EOS".', 'text', (json) => `internal.as_symbol(${json})`),
      part('precision', 'The number of decimals.', 'small integer', (json) => `scale(internal.as_amount(${json}))`),
    ]
    return { ...base, kind: 'struct', fields, fits: (json) => `internal.as_amount(${json}) IS NOT NULL` }
  }
  if (/^(var)?u?int/.test(type)) {
    const bits = BigInt(8 * (BUILTIN_SIZES[type] || 4))
    const [least, most] = type.includes('uint') ? [0n, 2n ** bits - 1n] : [-(2n ** (bits - 1n)), 2n ** (bits - 1n) - 1n]
    // GraphQL's Int stops at 2^31, and a double holds every uint32.
    return value(
      bits > 32n ? 'decimal' : most < 2n ** 31n ? 'small integer' : 'float',
      (json) => `internal.as_integer(${json}, ${least}, ${most})`,
    )
  }
  if (type === 'bool') return value('boolean', (json) => `internal.as_boolean(${json})`)
  if (type === 'float32' || type === 'float64') return value('float', (json) => `internal.as_float(${json})`)
  return type.includes('time')
    ? value('time', (json) => `(internal.as_time(${json}) COLLATE "C")`)
    : value('text', asText)
}

/** Written as constants, so that Postgres can match it with an index's condition. */
export const isOfTable = (row: string, contract: string, column: 'table' | 'action', name: string): string =>
  `${row}contract = ${literal(contract)} AND ${row}"${column}" = ${literal(name)}`
