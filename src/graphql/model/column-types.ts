import { isoTime, isoTimeSql } from './times.js'

export type ScalarName = 'String' | 'Int' | 'Float' | 'Boolean' | 'jsonb' | 'timestamptz' | 'uuid'

/** How a kind of column looks in GraphQL and in SQL. */
export interface ColumnType {
  scalar: ScalarName
  /** The type of a value that it is compared with. */
  sql: string
  isList?: boolean
  hasNullItems?: boolean
  /** Whether it can be added up, and whether it has a least and a greatest. */
  isNumber?: boolean
  isOrdered?: boolean
  /** The SQL of what clients see, if that is not the value itself. Patterns match this. */
  shown?(value: string): string
  /** Turns a client's value into Postgres's text. */
  input?(value: string): string
  /** Set for a time: turns the SQL of a timestamptz into a value of this type. */
  fromTime?(time: string): string
  /** Set for a text that sorts by the database's locale, and not by its bytes. */
  sortsByLocale?: boolean
  /** An index holds only this many of its first characters. */
  indexedPrefix?: number
}

const text: ColumnType = { scalar: 'String', sql: 'text', isOrdered: true }
const decimal = (sql: string): ColumnType => ({
  scalar: 'String',
  sql,
  isOrdered: true,
  shown: (value) => `(${value})::text`,
})

/** No chain's sequence comes near the end of a bigint, so that stands for a larger bound, such as the last uint64. */
const withinBigint = (value: string): string =>
  /^\d{19,20}$/.test(value) && BigInt(value) >= 2n ** 63n ? String(2n ** 63n - 1n) : value

export const TYPES = {
  text,
  prose: { ...text, sortsByLocale: true },
  label: { ...text, indexedPrefix: 128 },
  id: { ...text, input: (value) => value.toLowerCase() },
  isoTime: { ...text, input: isoTime, fromTime: isoTimeSql },
  integer: { scalar: 'Int', sql: 'integer', isNumber: true, isOrdered: true },
  smallNumeric: { scalar: 'Int', sql: 'numeric', isNumber: true, isOrdered: true },
  float: { scalar: 'Float', sql: 'numeric', isNumber: true, isOrdered: true },
  sequence: { ...decimal('bigint'), input: withinBigint },
  key: decimal('numeric'),
  decimal: { ...decimal('numeric'), isNumber: true },
  boolean: { scalar: 'Boolean', sql: 'boolean' },
  json: { scalar: 'jsonb', sql: 'jsonb' },
  time: { scalar: 'timestamptz', sql: 'timestamptz', isOrdered: true, fromTime: (time) => time },
  uuid: { scalar: 'uuid', sql: 'uuid', isOrdered: true },
  bytes: {
    scalar: 'String',
    sql: 'bytea',
    shown: (value) => `encode(${value}, 'hex')`,
    input: (value) => `\\x${value}`,
  },
  names: { scalar: 'String', sql: 'text[]', isList: true },
} satisfies Record<string, ColumnType>
